"""Say what a user's function was given, when torch's own error would not."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mlmc_torch.runtime.layout import Tree

_BY_NAME = (
    "A DataFrame arrives as a tensor: select its columns by position, or give each as its own "
    "array in data. The parameters have names only if init is a dict."
)
# Words of torch's messages, and the advice that they call for.
_ADVICE = {
    "data type 'str'": _BY_NAME,
    # torch reads a short name as one index for each letter.
    "too many indices": f"Was a tensor indexed by a name? {_BY_NAME}",
    "'Tensor' object has no attribute": _BY_NAME,
    "used as indices": "Give an array of indices an integer type, and keep it apart from floats.",
    "positional argument": (
        "Expected log_prior(params) or log_likelihood(params, *batch), where batch holds one "
        "batch of each array in data."
    ),
}


def call_explained(function: Callable[..., Any], name: str, params: Tree, *batch: Tensor) -> Any:
    """Return ``function(params, *batch)``. A failure is raised again with the shapes it met."""
    try:
        return function(params, *batch)
    except torch.OutOfMemoryError:
        raise
    except (RuntimeError, LookupError, TypeError, AttributeError) as error:
        given = [f"params = {_describe(params)}"]
        given += [f"data[{index}] = {_describe(array)}" for index, array in enumerate(batch)]
        advice = next((text for words, text in _ADVICE.items() if words in str(error)), "")
        kind = TypeError if isinstance(error, TypeError | AttributeError) else ValueError
        message = f"{name} raised {error!r} when given {', '.join(given)}. {advice}"
        raise kind(message.strip()) from error


def _describe(tree: Tree) -> str:
    if isinstance(tree, Tensor):
        return f"{str(tree.dtype).removeprefix('torch.')}{list(tree.shape)}"
    return "{" + ", ".join(f"{name!r}: {_describe(leaf)}" for name, leaf in tree.items()) + "}"
