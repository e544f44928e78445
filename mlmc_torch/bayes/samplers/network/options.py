"""The tuning values of a whole network's chains. Steps are in preconditioned units."""

from dataclasses import dataclass


@dataclass(frozen=True)
class NetworkOptions:
    """How the chains move, and how they tune themselves."""

    warmup: int = 128
    thin: int = 16
    # A minibatch has at least so many rows, and more while a step's time goes mostly into calls.
    batch_size: int = 256
    # Unless their number is given, the draws take no more bytes than this.
    room: int = 2**30
    # The share of the momentum that a step renews. Step t renews about ``cooling`` / t if that is
    # more, to shed the energy of a poor start.
    damping: float = 0.015
    cooling: float = 10.0
    # The momentum's variance along the gradient, at which the step is held. It is 1 without error.
    heat: float = 2.0
    first_step: float = 1e-3
    longest_step: float = 0.5
    # The first steps change by about this share each, which fades after ``patience`` of them.
    gain: float = 0.15
    patience: float = 32.0
    # The gradients' second moments are averaged over about this share of the steps so far.
    memory: float = 0.25
    # One gradient changes a coordinate's momentum by at most this much.
    max_kick: float = 6.0


OPTIONS = NetworkOptions()
