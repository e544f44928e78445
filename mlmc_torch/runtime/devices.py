"""What a run needs of its device."""

import torch


def require_float64(device: torch.device | str) -> None:
    """Refuse a device on which sums and error bars could not be kept in float64."""
    if (device := torch.device(device)).type in ("cpu", "cuda", "meta"):
        return
    try:
        torch.zeros((), dtype=torch.float64, device=device)
    except (TypeError, RuntimeError) as error:
        raise ValueError(
            f"the device {device.type} has no float64, in which mlmc_torch keeps its sums even "
            "for a float32 model; move the problem to the CPU or to CUDA"
        ) from error
