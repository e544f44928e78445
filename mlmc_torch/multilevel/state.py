"""A run's state as a checkpoint holds it: the ledger, and the round of requests under way."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from mlmc_torch.multilevel.drawing.chunks import HALVED, Chunk, Request
from mlmc_torch.multilevel.drawing.witnesses import Witness
from mlmc_torch.multilevel.planning.planner import Plan
from mlmc_torch.multilevel.stats.ledger import STORED_FACTS, Ledger, Record
from mlmc_torch.multilevel.stats.lottery import Lottery
from mlmc_torch.multilevel.stats.moments import Moments
from mlmc_torch.multilevel.stats.scrambles import ScrambleSums
from mlmc_torch.multilevel.tolerance import Tolerance
from mlmc_torch.runtime.compilation import current_policy
from mlmc_torch.runtime.persistence.archive import Contents

_MOMENTS = ("fine", "member", "coarse", "correction", "spread")
_TALLIES = ("coupled_cost", "single_cost", "chunks", "counts", "exact")
_SCRAMBLES = "scrambles/"


@dataclass(frozen=True)
class State:
    """A run between two chunks.

    Attributes:
        ledger: The samples so far.
        requests: The round under way.
        done: How many chunks of that round are in the ledger.
        wasted: The cost of each earlier attempt that diverged.
        witnesses: For each level, a chunk by which to know the problem again.
        lottery: The latest draw of an unbiased estimate.
        indices: In a multi-index run, the index of each level, those of the round included.
    """

    ledger: Ledger
    requests: tuple[Request, ...] = ()
    done: int = 0
    wasted: tuple[float, ...] = ()
    witnesses: dict[int, Witness] = field(default_factory=dict)
    lottery: Lottery | None = None
    indices: tuple[tuple[int, ...], ...] = ()

    @classmethod
    def opened(cls, ledger: Ledger, wasted: tuple[float, ...]) -> "State":
        """Return the state of a run whose ledger holds its first chunk."""
        first = ledger.records[0]
        return cls(ledger, wasted=wasted, witnesses={0: Witness.of(0, first, first)})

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
        return State(ledger, requests, 0, self.wasted, self.witnesses, plan.lottery, plan.indices)

    def pack(self, tolerance: Tolerance) -> Contents:
        """Return the header and the arrays of a checkpoint."""
        records = self.ledger.records
        moments = [[getattr(record, name) for name in _MOMENTS] for record in records]
        header = {
            "tolerance": asdict(tolerance),
            "base": self.ledger.base,
            "levels": [{name: getattr(record, name) for name in _TALLIES} for record in records],
            "requests": self.requests,
            "done": self.done,
            "wasted": self.wasted,
            "indices": self.indices,
            "most_work_ahead": current_policy().remaining_cost,
            "witnesses": [[*w.chunk[:4], w.cost] for w in self.witnesses.values()],
            "witness_starts": [witness.chunk.start for witness in self.witnesses.values()],
        }
        layout, arrays = self.lottery.pack() if self.lottery else ({}, {})
        for level, record in enumerate(records):
            arrays |= {f"{_SCRAMBLES}{level}/{k}": v.table for k, v in record.scrambles.items()}
            if record.kept:
                arrays[f"kept/{level}"] = np.concatenate(record.kept)
        return header | layout, arrays | {
            **{name: np.asarray(getattr(self.ledger.quantity, name)) for name in STORED_FACTS},
            "witnesses": np.array([witness.values for witness in self.witnesses.values()]),
            "samples": np.array([[m.count for m in row] for row in moments]),
            "moments": np.array([[[m.mean, m.m2, m.m3, m.m4] for m in row] for row in moments]),
        }

    def resumed(self, contents: Contents, tolerance: Tolerance) -> "State":
        """Return the stored state of this same quantity, planning afresh for a new tolerance."""
        header, arrays = contents
        records: list[Record] = []
        for counts, sums, tallies in zip(
            arrays["samples"], arrays["moments"], header["levels"], strict=True
        ):
            moments: list[Any] = [
                Moments(int(n), *rows) for n, rows in zip(counts, sums, strict=True)
            ]
            rest = {name: tallies[name] for name in _TALLIES}
            rest["scrambles"] = _scrambles(arrays, len(records))
            if (kept := arrays.get(f"kept/{len(records)}")) is not None:
                rest["kept"] = (kept,)
            records.append(Record(*moments, **rest))
        known: dict[str, Any] = {n: arrays[n] for n in STORED_FACTS if n in arrays}
        starts, witnesses = iter(header.get("witness_starts", ())), {}
        for index, (level, samples, coupled, number, cost) in enumerate(
            header.get("witnesses", ())
        ):
            chunk = Chunk(level, samples, coupled, number, next(starts, 0))
            witnesses[level] = Witness(chunk, cost, arrays["witnesses"][index])
        ledger = Ledger(replace(self.ledger.quantity, **known), records, header["base"])
        state = replace(self, ledger=ledger, witnesses=witnesses, lottery=Lottery.unpack(contents))
        state = replace(state, indices=tuple(map(tuple, header.get("indices", ()))))
        if header["tolerance"] != asdict(tolerance):
            return state
        requests = tuple(Request(*request) for request in header["requests"])
        return replace(state, requests=requests, done=header["done"])


def took_points(contents: Contents) -> bool:
    """Whether a stored run's level 0 is made of Sobol points."""
    return bool(_scrambles(contents[1], 0))


def _scrambles(arrays: dict[str, np.ndarray], level: int) -> dict[str, ScrambleSums]:
    prefix = f"{_SCRAMBLES}{level}/"
    found = (name for name in arrays if name.startswith(prefix))
    return {name.removeprefix(prefix): ScrambleSums(arrays[name]) for name in found}
