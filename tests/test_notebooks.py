"""What a notebook shows, in a kernel of its own."""

import json
import re
import sys
from dataclasses import replace

import nbclient
import nbformat
import torch
from toys import Geometric

import mlmc_torch as mt

NAME = "<b>$a & b$</b>"
SETUP = """
import sys, time
import torch
import mlmc_torch as mt
from mlmc_torch.runtime.display import progress
from mlmc_torch.runtime.deadline import check_deadline

progress._QUIET_SECONDS = 0.3

class Slow(mt.Problem):
    def prepare(self, streams):
        for _ in range(14):
            time.sleep(0.06)
            check_deadline()
        return self

    def sample_level(self, level, n, generator):
        time.sleep(0.06)
        x = torch.randn(n, generator=generator)
        return mt.LevelSample(x, x if level else None, 1.0)
"""
CELLS = [
    "mt.estimate(Slow(), atol=0.01, seed=0)",
    "sys.modules['ipywidgets'] = None; _ = mt.estimate_cdf(Slow(), [0.0], atol=0.02, seed=0)",
    "_ = mt.estimate(Slow(), atol=0.1, seed=0, progress=False)",
]


def test_one_bar_moves_through_the_pilot_and_the_levels_and_then_goes(tmp_path, monkeypatch):
    (folder := tmp_path / "kernels" / "own").mkdir(parents=True)
    command = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    (folder / "kernel.json").write_text(json.dumps({"argv": command, "display_name": "own"}))
    for name in ("JUPYTER_PATH", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR"):
        monkeypatch.setenv(name, str(tmp_path))
    lines = {}

    class Client(nbclient.NotebookClient):
        def process_message(self, message, cell, index):
            if shown := message["content"].get("transient", {}).get("display_id"):
                text = message["content"]["data"].get("text/plain", "")
                lines.setdefault((index, shown), []).append(text)
            return super().process_message(message, cell, index)

    cells = [nbformat.v4.new_code_cell(code) for code in (SETUP, *CELLS)]
    notebook = Client(nbformat.v4.new_notebook(cells=cells), kernel_name="own").execute()
    assert [index for index, _ in lines] == [1, 2]
    for shown in lines.values():
        assert len({line for line in shown if line.startswith("tuning")}) > 1
        assert any(re.match(r"levels 0 to \d +\d+%", line) for line in shown)
        assert shown[-1] == ""
    outputs = [output for cell in notebook.cells[1:] for output in cell.outputs]
    assert not [output for output in outputs if output.output_type == "stream"]
    assert "<table" in notebook.cells[1].outputs[-1].data["text/html"]


def assert_escaped(html):
    assert "<b>" not in html
    assert "&lt;b&gt;$a &amp; b$&lt;/b&gt;[19]" in html
    assert "mathjax_ignore" in html
    assert "... and 10 more" in html


def test_a_result_is_a_table_with_its_names_escaped():
    problem = Geometric(quantity=lambda x: {NAME: x[:, None].expand(-1, 30)})
    result = replace(mt.estimate(problem, atol=0.1, seed=0), reasons=(NAME,), notes=(NAME,))
    assert_escaped(result._repr_html_())
    assert "Not converged: &lt;b&gt;" in result._repr_html_()


def test_draws_are_a_table_with_their_names_escaped(device):
    values = {NAME: torch.arange(2 * 4 * 30.0, device=device).view(2, 4, 30)}
    unused = dict.fromkeys(("bias", "sd_bias", "bias_error"))
    draws = mt.Draws(values=values, **unused, warnings=(NAME,), settings={}, seconds=1, seed=0)
    assert_escaped(draws._repr_html_())
    assert "<td>105</td>" in draws._repr_html_()
