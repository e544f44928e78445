"""Find the other ranks, and make sure that all of them are making the same call."""

import atexit
import functools
import os
import time
import weakref
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

# How long to wait for the other ranks, when sharing was inferred and when it was asked for.
PATIENCE_SECONDS, LONG_PATIENCE_SECONDS = 60.0, 3600.0
# A rank may wait this long for another's pilot or chunk. A dead rank is noticed without it.
_EXCHANGE_TIMEOUT = timedelta(days=7)
_ARRIVALS = "arrivals"
# torch holds each group until it is destroyed, and nothing here may hold one longer.
_GROUPS: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


def meet(asked_for: bool) -> tuple[int, int, Any, Any] | None:
    """Return (rank, size, this call's store, group) once all have come; None outside a job."""
    if not dist.is_available():
        return None
    patience = LONG_PATIENCE_SECONDS if asked_for else PATIENCE_SECONDS
    if dist.is_initialized():
        store = _own_part(dist.distributed_c10d._get_default_store())
        call = _call_roll(store, dist.get_rank(), dist.get_world_size(), patience)
    elif "TORCHELASTIC_RUN_ID" in os.environ:
        store, rank, size = _launchers_store(patience)
        call = _call_roll(store, rank, size, patience)
        _start_process_group(store, rank, size)
    else:
        return None
    own = dist.PrefixStore(f"call/{call}", store)
    return dist.get_rank(), dist.get_world_size(), own, _patient_group(dist.group.WORLD)


def _patient_group(world: Any) -> Any:
    """Return the same ranks in a group of our own. A user's may abort after ten minutes."""
    if world not in _GROUPS:
        _GROUPS[world] = weakref.ref(dist.new_group(timeout=_EXCHANGE_TIMEOUT))
    return _GROUPS[world]()


def _own_part(store: Any) -> Any:
    # torchrun keeps its store across restarts, with the addresses of the ranks that died.
    attempt = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")
    return dist.PrefixStore(f"mlmc_torch/{attempt}", store)


@functools.cache
def _launchers_store(patience: float) -> tuple[Any, int, int]:
    try:
        store, rank, size = next(dist.rendezvous("env://", timeout=timedelta(seconds=patience)))
    except dist.DistError as error:
        raise _absence(int(os.environ["RANK"]), patience) from error
    return _own_part(store), rank, size


def _call_roll(store: Any, rank: int, size: int, patience: float) -> int:
    """Wait for all ranks, and number the call. A collective could not be taken back."""
    ticket, end = store.add(_ARRIVALS, 1), time.monotonic() + patience
    complete, pause = ticket + -ticket % size, 1e-4
    while (arrived := store.add(_ARRIVALS, 0)) < complete:
        if time.monotonic() > end:
            # Leaving the count as it was found lets a later call by all ranks succeed.
            fewer = str(arrived - 1)
            if store.compare_set(_ARRIVALS, str(arrived), fewer) == fewer.encode():
                raise _absence(rank, patience)
        time.sleep(pause := min(2 * pause, 0.05))
    return complete // size


def _absence(rank: int, patience: float) -> RuntimeError:
    return RuntimeError(
        f"rank {rank} waited {patience:g} s, and not every other rank made this call. To run on "
        "some ranks only, pass distributed=False; if the others are just slow to get here, "
        f"distributed=True waits {LONG_PATIENCE_SECONDS:g} s"
    )


def _start_process_group(store: Any, rank: int, size: int) -> None:
    has_gpus = torch.cuda.device_count() >= int(os.environ.get("LOCAL_WORLD_SIZE", size))
    # Machines must choose alike, whatever each of them has.
    store.set(f"gpus/{rank}", "yes" if has_gpus and dist.is_nccl_available() else "no")
    nccl = all(store.get(f"gpus/{other}") == b"yes" for other in range(size))
    if nccl:
        torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
    dist.init_process_group(
        "nccl" if nccl else "gloo",
        store=store,
        rank=rank,
        world_size=size,
        timeout=_EXCHANGE_TIMEOUT,
    )
    atexit.register(lambda: dist.is_initialized() and dist.destroy_process_group())
