"""Pin a release: ``python tests/release/pin.py FOLDER [PART ...]``, with that release imported.

Each part writes its files, and beside them a ``PART.json.gz`` of what the release read from them.
"""

import gzip
import json
import pickle
import sys
import tempfile
from contextlib import chdir, suppress
from pathlib import Path
from unittest import mock

import torch

sys.path.insert(0, str(Path(__file__).parents[1]))
import released
import released_models as models

import mlmc_torch as mt
from mlmc_torch.cli import main
from mlmc_torch.runtime.display.progress import Progress

# Their draws would take much room, and show little that the other files do not.
_ESTIMATED_ONLY = (
    "wide-layer",
    "sparse-multinomial",
    "sparse-tall",
    "poisson-tall",
    "multinomial-tall",
)


def write(path, content):
    path.write_bytes(gzip.compress(content, mtime=0))


def compress(path):
    write(path.with_name(f"{path.name}.gz"), path.read_bytes())
    path.unlink()


def dump(path, value):
    write(path.with_name(f"{path.name}.pickle.gz"), pickle.dumps(value))


def basics(folder):
    names = {"names": released.interface(), "options": released.command_options()}
    lines = ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in names["names"].items())
    text = f'{{"options": {json.dumps(names["options"])},\n"names": {{\n{lines}\n}}}}\n'
    (folder / "interface.json").write_text(text, encoding="utf-8")
    fitted = released.estimators().items()
    fitted = {name: (e, e.predict(released.X), e.summary().to_dict()) for name, e in fitted}
    built = {name: (p, float(p(p.init))) for name, p in released.posteriors().items()}
    posed = {n: (p, mt.estimate(p, sd_tol=0.05, seed=0)) for n, p in released.problems().items()}
    posed = {name: (p, result.value, result.error) for name, (p, result) in posed.items()}
    for name, value in {"estimators": fitted, "posteriors": built, "problems": posed}.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value))
    module = released.layer()
    released.train(module, optimizer := released.optimizer_of(module, seed=7))
    state = {"module": module.state_dict(), "optimizer": optimizer.state_dict()}
    state = pickle.loads(pickle.dumps(state))
    released.train(module, optimizer)
    torch.save(state | {"later": module.state_dict()}, folder / "optimizer.pt")


def posteriors(folder):
    for name in models.POSTERIORS:
        posterior, found = models.posterior(name), {}
        if name != "network":
            result = mt.estimate(mt.PosteriorExpectation(posterior), sd_tol=0.05, seed=0)
            found = {"answer": models.plain(result.summary()), "converged": result.converged}
        dump(folder / name, posterior)
        dump(folder / f"{name}.state", posterior.state_dict())
        yield name, found | {"read": models.read_posterior(posterior, name)}


def fits(folder):
    for name in models.FORMULAS:
        (fit := models.fit(name)).save(folder / f"{name}.safetensors")
        if name in models.PICKLED_FITS:
            dump(folder / name, fit)
        yield name, models.read_fit(fit)
    for name, options in models.COMMANDS.items():
        path, common = (folder / f"{name}.safetensors").resolve(), "--tol 0.05 --draws 100 --save"
        with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
            models.table().to_csv("table.csv", index=False)
            main([*f"fit table.csv {options} {common}".split(), str(path)])
        yield name, models.read_fit(mt.Fit.load(path))


def estimators(folder):
    for name in models.ESTIMATORS:
        dump(folder / name, estimator := models.estimator(name))
        yield name, models.read_estimator(estimator, name)


def problems(folder):
    for name, problem in models.problems().items():
        result = mt.estimate(problem, sd_tol=0.05, seed=0)
        dump(folder / name, problem)
        yield name, models.plain(result.summary())


def outputs(folder):
    finite = models.problems()["finite"]
    results = {
        "result-hmc": mt.estimate(models.expectation("hmc"), sd_tol=0.1, seed=0),
        "result-levels": mt.estimate(models.expectation("logistic-tall"), sd_tol=0.05, seed=0),
        "result-quantiles": mt.estimate_quantiles(finite, [0.7, 0.9], sd_tol=0.1, seed=0),
    }
    draws = {
        f"draws-{name}": models.sample(name) for name in ("groups-ordinal", "plain", "network")
    }
    for name, output in (results | draws).items():
        output.save(folder / f"{name}.safetensors")
        dump(folder / name, output)
        yield name, (models.read_result if name in results else models.read_draws)(output)


def optimizers(folder):
    for name in models.OPTIMIZERS:
        models.train(parts := models.training(name, seed=7))
        dump(folder / name, {key: part.state_dict() for key, part in parts.items()})
        models.train(parts)
        yield name, models.read_training(parts)


def interrupted(run, path, share):
    """Return what ``run`` gives, and leave the checkpoint of one that stopped part of the way."""
    with mock.patch.object(Progress, "advance") as advance:
        whole = run()
    effects = [None] * int(share * (advance.call_count - 1)) + [KeyboardInterrupt]
    path.unlink(missing_ok=True)
    with mock.patch.object(Progress, "advance", side_effect=effects), suppress(KeyboardInterrupt):
        run(checkpoint=path)
    return whole


def estimates(folder):
    for name in [name for name in models.RUNS if name != "network"]:
        path, sd_tol = folder / f"{name}.safetensors", models.tolerance(name)

        def run(name=name, sd_tol=sd_tol, **file):
            return mt.estimate(models.expectation(name), sd_tol=sd_tol, seed=0, **file)

        whole = interrupted(run, path, 0.7 if sd_tol < 0.1 else 0.4)
        yield (
            name,
            {"held": models.plain(mt.Result.load(path).summary())} | models.read_result(whole),
        )
        compress(path)


def draws(folder):
    for name in [name for name in models.RUNS if name not in _ESTIMATED_ONLY]:
        path = folder / f"{name}.safetensors"
        whole = interrupted(lambda name=name, **file: models.sample(name, **file), path, 0.8)
        yield name, {"held": models.read_draws(mt.Draws.load(path))} | models.read_draws(whole)
        compress(path)


PARTS = [posteriors, fits, estimators, problems, outputs, optimizers, estimates, draws]

if __name__ == "__main__":
    root, chosen = Path(sys.argv[1]), sys.argv[2:]
    print("Pinning", Path(mt.__file__).parent)
    root.mkdir(exist_ok=True)
    if not chosen or "basics" in chosen:
        basics(root)
        (root / "rounding.txt").write_text(models.rounding(), encoding="utf-8")
    for part in PARTS:
        if not chosen or part.__name__ in chosen:
            (folder := root / part.__name__).mkdir(exist_ok=True)
            write(folder.with_suffix(".json.gz"), json.dumps(dict(part(folder))).encode())
