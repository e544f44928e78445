"""A run's state as a checkpoint holds it: the ledger, and the round of requests under way."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from mlmc_torch.multilevel.drawing.chunks import HALVED, Chunk, Request
from mlmc_torch.multilevel.drawing.witnesses import Witness
from mlmc_torch.multilevel.planning.plan import Lottery, Plan
from mlmc_torch.multilevel.problem import Problem
from mlmc_torch.multilevel.stats.assessment import declared_bias
from mlmc_torch.multilevel.stats.ledger import MOMENTS, Ledger, QuantityInfo, Record
from mlmc_torch.multilevel.stats.moments import Moments
from mlmc_torch.multilevel.tolerance import Tolerance
from mlmc_torch.runtime.compilation import current_policy
from mlmc_torch.runtime.persistence.archive import Contents, under

TRAITS = ("weak_order", "extrapolated_order", "first_refinement")
_TALLIES = ("coupled_cost", "single_cost", "chunks", "counts", "exact")


@dataclass(frozen=True)
class State:
    """A run between two chunks.

    Attributes:
        ledger: The samples so far.
        requests: The round under way.
        done: How many chunks of that round are in the ledger.
        witnesses: For each level, a chunk by which to know the problem again.
        lottery: The latest draw of an unbiased estimate.
        indices: In a multi-index run, the index of each level, those of the round included.
    """

    ledger: Ledger
    requests: tuple[Request, ...] = ()
    done: int = 0
    witnesses: dict[int, Witness] = field(default_factory=dict)
    lottery: Lottery | None = None
    indices: tuple[tuple[int, ...], ...] = ()

    def after(self, chunks: list[tuple[int, Record]]) -> "State":
        """Return the state with these (level, record) pairs entered. This one stays whole."""
        ledger = replace(self.ledger, records=list(self.ledger.records))
        witnesses, quantity = dict(self.witnesses), ledger.quantity
        for level, record in chunks:
            ledger.add(level, record)
            if HALVED not in record.counts and (level not in witnesses or quantity.discrete.any()):
                new = Witness.of(level, record, ledger.records[level])
                if new.saw_more(witnesses.setdefault(level, new), quantity):
                    witnesses[level] = new
        return replace(self, ledger=ledger, done=self.done + len(chunks), witnesses=witnesses)

    def following(self, plan: Plan) -> "State":
        """Return the state at the start of the round that ``plan`` asks for."""
        ledger, requests = replace(self.ledger, base=plan.base), tuple(plan.requests)
        return State(ledger, requests, 0, self.witnesses, plan.lottery, plan.indices)

    def pack(self, problem: Problem, tolerance: Tolerance, wasted: tuple[float, ...]) -> Contents:
        """Return a checkpoint's contents. ``wasted`` is the cost of each attempt that diverged."""
        ledger, records, witnesses = self.ledger, self.ledger.records, self.witnesses.values()
        header, arrays = self.lottery.pack() if self.lottery else ({}, {})
        header |= common_header(problem, ledger.quantity, tolerance) | {
            "base": ledger.base,
            "levels": [{name: getattr(record, name) for name in _TALLIES} for record in records],
            "requests": self.requests,
            "done": self.done,
            "wasted": wasted,
            "indices": self.indices,
            "most_work_ahead": current_policy().remaining_cost,
            "witnesses": [[*witness.chunk[:4], witness.cost] for witness in witnesses],
            "witness_starts": [witness.chunk.start for witness in witnesses],
        }
        header["traits"]["levels"] = [dict(problem.describe(i)) for i in range(len(records))]
        for level, record in enumerate(records):
            arrays |= {f"scrambles/{level}/{name}": x for name, x in record.scrambles.items()}
            if record.kept:
                arrays[f"kept/{level}"] = np.concatenate(record.kept)
        if problem.smoothed_jumps is not None:
            arrays["smoothed_jumps"] = problem.smoothed_jumps.numpy()
        moments = [[getattr(record, name) for name in MOMENTS] for record in records]
        sd = np.sqrt(records[-1].member.variance)
        return header, arrays | ledger.quantity.facts | {
            "extra_bias": declared_bias(problem, ledger.finest, sd),
            "witnesses": np.array([witness.values for witness in witnesses]),
            "samples": np.array([[m.count for m in row] for row in moments]),
            "moments": np.array([[[m.mean, m.m2, m.m3, m.m4] for m in row] for row in moments]),
        }

    @classmethod
    def unpack(cls, contents: Contents, quantity: QuantityInfo, tolerance: Tolerance) -> "State":
        """Return the stored state of this quantity, planning afresh for a new tolerance."""
        (header, arrays), records, witnesses = contents, [], {}
        for level, tallies in enumerate(header["levels"]):
            sums = zip(MOMENTS, arrays["samples"][level], arrays["moments"][level], strict=True)
            fields: dict[str, Any] = {name: Moments(int(n), *rows) for name, n, rows in sums}
            fields |= {name: tallies[name] for name in _TALLIES}
            kept = (arrays[f"kept/{level}"],) if f"kept/{level}" in arrays else ()
            scrambles = under(f"scrambles/{level}/", arrays)
            records.append(Record(**fields, scrambles=scrambles, kept=kept))
        starts = iter(header.get("witness_starts", ()))
        for row, (level, samples, coupled, number, cost) in enumerate(header.get("witnesses", ())):
            chunk = Chunk(level, samples, coupled, number, next(starts, 0))
            witnesses[level] = Witness(chunk, cost, arrays["witnesses"][row])
        is_same = header["tolerance"] == asdict(tolerance)
        return cls(
            Ledger(quantity.with_facts(arrays), records, header["base"]),
            tuple(Request(*request) for request in header["requests"]) if is_same else (),
            header["done"] if is_same else 0,
            witnesses,
            Lottery.unpack(header, arrays),
            tuple(map(tuple, header.get("indices", ()))),
        )


def common_header(problem: Problem, quantity: QuantityInfo, tolerance: Tolerance) -> dict[str, Any]:
    """Return what lets a checkpoint of levels or of chains be read without its problem."""
    traits = {name: getattr(problem, name) for name in TRAITS} | {
        "shapes": list(quantity.layout.shapes.items()),
        "dtype": str(quantity.dtype).removeprefix("torch."),
        "settings": dict(problem.setup.settings),
    }
    return {"traits": traits, "tolerance": asdict(tolerance)}
