"""Quicker spellings of a few torch functions, for the loops that run a billion times."""

import math

import torch
from torch import Tensor


def exp(x: Tensor, factor: float = 1.0) -> Tensor:
    """exp(factor x). On some processors `torch.exp` takes three times as long as `torch.exp2`."""
    return (x * (factor * math.log2(math.e))).exp2_()


def asinh(x: Tensor) -> Tensor:
    """For moderate x. `torch.asinh` is not vectorized."""
    return (x + (x.square() + 1).sqrt()).log()


def at_most(x: Tensor, limit: Tensor | float) -> Tensor:
    """`x <= limit` as ones and zeros of x's own type; a boolean result costs several times as much to use."""
    return torch.le(x, limit, out=torch.empty_like(x))
