"""The log of the regularized upper incomplete gamma function, with a gradient in its shape.

PyTorch's `gammaincc` underflows in the tail and is differentiable in its second argument only.
"""

from typing import Any

import torch
from torch import Tensor


def log_upper_gamma(shape: Tensor, x: Tensor) -> Tensor:
    """log P(X > x) for X ~ Gamma(shape, 1)."""
    return _LogUpperGamma.apply(*torch.broadcast_tensors(shape.double(), x.double())).to(x.dtype)


class _LogUpperGamma(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, shape: Tensor, x: Tensor) -> Tensor:
        value = _value(shape, x)
        ctx.save_for_backward(shape, x, value)
        return value

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor]:
        shape, x, value = ctx.saved_tensors
        x = x.clamp(min=1e-300)
        hazard = ((shape - 1) * x.log() - x - torch.lgamma(shape) - value).exp()
        far = _is_far(shape, x)
        hazard[far] = _fraction(shape[far], x[far]) / x[far]
        return grad * _shape_derivative(shape, x) if ctx.needs_input_grad[0] else None, -grad * hazard


def _value(shape: Tensor, x: Tensor) -> Tensor:
    value = torch.empty_like(x)
    low, far = x < shape, _is_far(shape, x)
    middle = ~(low | far)
    value[low] = torch.log1p(-torch.special.gammainc(shape[low], x[low]))
    value[middle] = torch.special.gammaincc(shape[middle], x[middle]).log()
    value[far] = _far_value_plus_x(shape[far], x[far]) - x[far]
    return value


def _shape_derivative(shape: Tensor, x: Tensor) -> Tensor:
    """A central difference. In the far tail it leaves out the term -x, which would swamp the digits."""
    step = 1e-4 * torch.minimum(shape, shape.sqrt())
    rise = torch.empty_like(x)
    far = _is_far(shape, x)
    for where, function in ((far, _far_value_plus_x), (~far, _value)):
        at, by = shape[where], step[where]
        rise[where] = function(at + by, x[where]) - function(at - by, x[where])
    return rise / (2 * step)


def _is_far(shape: Tensor, x: Tensor) -> Tensor:
    return x > shape + 20 + 8 * shape.sqrt()


def _far_value_plus_x(shape: Tensor, x: Tensor) -> Tensor:
    return shape * x.log() - torch.lgamma(shape) - _fraction(shape, x).log()


def _fraction(shape: Tensor, x: Tensor) -> Tensor:
    """Legendre's continued fraction for x^shape e^-x / Gamma(shape, x), which is short in the far tail."""
    fraction = x - shape + 25
    for n in range(12, 0, -1):
        fraction = x - shape + (2 * n - 1) - n * (n - shape) / fraction
    return fraction
