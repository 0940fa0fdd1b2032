"""Quicker spellings of a few torch functions, for the loops that run a billion times."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

_WIDE_VECTORS = torch.backends.cpu.get_cpu_capability() == "AVX512"


def exp(x: Tensor, factor: float = 1.0) -> Tensor:
    """exp(factor x). On some processors `torch.exp` takes three times as long as `torch.exp2`."""
    return (x * (factor * math.log2(math.e))).exp2_()


def log(x: Tensor) -> Tensor:
    return _by_numpy(x, np.log, torch.log)


def log1p(x: Tensor) -> Tensor:
    return _by_numpy(x, np.log1p, torch.log1p)


def expm1(x: Tensor) -> Tensor:
    return _by_numpy(x, np.expm1, torch.expm1)


def asinh(x: Tensor) -> Tensor:
    """For moderate x. `torch.asinh` is not vectorized."""
    return (x + (x.square() + 1).sqrt()).log()


def at_most(x: Tensor, limit: Tensor | float) -> Tensor:
    """`x <= limit` as ones and zeros of x's own type; a boolean result costs several times as much to use."""
    return torch.le(x, limit, out=torch.empty_like(x))


def _by_numpy(x: Tensor, quick: np.ufunc, general: Callable[[Tensor], Tensor]) -> Tensor:
    """NumPy's versions take under half the time with AVX-512 and up to seven times as long without."""
    if not _WIDE_VECTORS or x.requires_grad or not x.is_cpu or not x.dim():
        return general(x)
    with np.errstate(all="ignore"):
        return torch.from_numpy(quick(x.numpy()))
