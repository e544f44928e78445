# Every target sets up what it needs in .venv. Only Python 3.11 or later is assumed.
PYTHON ?= python3
VENV ?= .venv
CONSTRAINTS ?= constraints.txt
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --constraint $(CONSTRAINTS) --editable
MARKS ?= not slow
BENCHMARKS := $(sort $(filter-out benchmarks/_%,$(wildcard benchmarks/*.py)))

.PHONY: demo test test-slow test-lowest lint bench calibrate mutate

demo: $(VENV)/.installed
	$(BIN)/mlmc-torch demo
	@printf '\nThe same flights, with an effect for each airline and each month:\n\n'
	$(BIN)/mlmc-torch fit datasets/flights.csv.gz --family bernoulli --tol 0.05 --dtype float32 --draws 500 \
		--formula "I(arr_delay > 15) ~ hour + log(distance) + origin + (1 | carrier) + (1 | month)"

# One thread a worker: the workers already fill the cores. Many tests start a process, which would
# compile the package anew wherever Python is told to write no bytecode.
test: $(VENV)/.installed-test
	@$(BIN)/python -m compileall -q mlmc_torch
	OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 \
		$(BIN)/python -m pytest --numprocesses auto --maxprocesses 8 --dist worksteal \
		-m "$(MARKS)" $(PYTEST_ARGS)

test-slow:
	$(MAKE) test MARKS=slow

# The same tests in an environment of their own. Some of these releases need PYTHON to be 3.11.
test-lowest:
	$(MAKE) test VENV=$(VENV)/lowest CONSTRAINTS=constraints-lowest.txt

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.installed-bench
	@set -e; for script in $(BENCHMARKS); do echo "== $$script"; $(BIN)/python $$script; done

calibrate: test-slow
	OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m calibration $(CALIBRATE_ARGS)

mutate: $(VENV)/.installed-test
	$(BIN)/python -m calibration.mutations

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

# pip's own output shows each download as it runs.
$(VENV)/.installed: pyproject.toml $(CONSTRAINTS) | $(BIN)/pip
	@echo "Installing mlmc_torch and PyTorch in $(VENV). The first time takes a few minutes."
	$(INSTALL) .
	@printf '\nInstalled.\n\n'
	@touch $@

$(VENV)/.installed-%: pyproject.toml $(CONSTRAINTS) | $(BIN)/pip
	$(INSTALL) '.[$*]' --quiet
	@touch $@
