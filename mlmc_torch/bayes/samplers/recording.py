"""The draws of `sample` so far, with the chains that make them, as a checkpoint holds both."""

from collections.abc import Iterator
from functools import partial
from typing import Generic

import torch
from torch import Tensor

from mlmc_torch.bayes.samplers.protocol import Schedule, State, TunedSampler
from mlmc_torch.runtime.layout import Layout, leaves
from mlmc_torch.runtime.persistence.archive import Contents
from mlmc_torch.runtime.persistence.checkpoint import Checkpoint
from mlmc_torch.runtime.streams import Streams


class Recording(Generic[State]):
    """Chains on a schedule, which go on from what ``file`` holds.

    Attributes:
        walk: The running chains.
        elapsed: The steps that they have taken.
        kept: The draws that each returned chain has.
    """

    def __init__(
        self, sampler: TunedSampler[State], schedule: Schedule, streams: Streams, file: Checkpoint
    ) -> None:
        self.sampler, self.schedule, self.file = sampler, schedule, file
        self.generator = streams.generator(sampler.reference.mean.device)
        self.walk = sampler.start(schedule.chains * schedule.lanes, self.generator)
        self.elapsed = self.kept = 0
        state, shape = self.walk.state, (schedule.chains, schedule.rounds * schedule.lanes)
        self._layout = Layout.of(leaves(sampler.parameters(state[0]), "params"), 1)
        self._tables = {"values": state.new_empty(*shape, self._layout.size)}
        if (diverged := sampler.diverged(self.walk)) is not None:
            self._tables["divergent"] = diverged.new_zeros(shape)
        file.require_room(self._tables["values"].nbytes + state.nbytes)
        if file.stored:
            self._resume(file.stored, streams)

    def legs(self) -> Iterator[int]:
        """Run to the end of the schedule, and yield the steps of each leg once it is entered."""
        for elapsed, walk in self.sampler.run(
            self.walk, self.schedule, self.generator, self.elapsed
        ):
            steps, self.elapsed, self.walk = elapsed - self.elapsed, elapsed, walk
            if elapsed > self.schedule.warmup:
                self._enter()
                self.kept += self.schedule.lanes
            if self.file.path:
                tensors = walk._asdict() | {"generator": self.generator.get_state()}
                tensors |= {name: table[:, : self.kept] for name, table in self._tables.items()}
                warmed = min(elapsed, self.schedule.warmup)
                self.file.update(partial(_pack, self._layout, warmed, tensors))
            yield steps

    def draws(self) -> tuple[Tensor, Tensor | None]:
        """Return the draws ``(chains, draws, parameters)``, and `Draws.divergent`.

        Before the first draw, the chains' positions stand in for one.
        """
        if not self.kept:
            self._enter()
        count, tables = min(self.kept, self.schedule.draws) or 1, self._tables
        if count < tables["values"].shape[1]:
            tables = {name: table[:, :count].clone() for name, table in tables.items()}
        return tables["values"], tables["divergent"].cpu() if "divergent" in tables else None

    def _enter(self) -> None:
        shape = self.schedule.chains, self.schedule.lanes
        places = slice(self.kept, self.kept + self.schedule.lanes)
        values = self.sampler.flat_parameters(self.walk.state[0])
        self._tables["values"][:, places] = values.view(*shape, -1)
        if (diverged := self.sampler.diverged(self.walk)) is not None:
            self._tables["divergent"][:, places] = diverged.view(shape)

    def _resume(self, contents: Contents, streams: Streams) -> None:
        schedule, warmed = self.schedule, contents[0].get("warmed", self.schedule.warmup)
        stored = {name: torch.from_numpy(array) for name, array in contents[1].items()}
        self.kept = min(stored["values"].shape[1], self._tables["values"].shape[1])
        self.elapsed = warmed + self.kept // schedule.lanes * schedule.thin
        parts = {name: stored[name].to(part) for name, part in self.walk._asdict().items()}
        self.walk = type(self.walk)(**parts)
        for name, table in self._tables.items():
            table[:, : self.kept] = stored[name][:, : self.kept]
        if self.file.moved:
            self.generator = streams.generator(self.generator.device, warmed, self.kept)
        else:
            self.generator.set_state(stored["generator"])


def _pack(layout: Layout, warmed: int, tensors: dict[str, Tensor]) -> Contents:
    header = {"warmed": warmed, "shapes": list(layout.shapes.items())}
    return header, {name: tensor.cpu().numpy() for name, tensor in tensors.items()}
