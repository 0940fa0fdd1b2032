"""The sums over a shared grid's nodes that end in a likelihood, with their gradient written out.

They are most of the cost of a pass. Autograd would keep and walk through four times as many arrays of that size.
"""

import math
from typing import Any

import torch
from torch import Tensor

LOG_FLOOR = -30.0  # of a node's mass beside the largest. It keeps out denormal numbers, which are slow
FAINT_SLOPE = 1e-12  # a customer's gradient is dropped below this, for the same reason


def sum_over_nodes(joint: Tensor, censored: Tensor, gone: Tensor, moments: Tensor) -> tuple[Tensor, ...]:
    """Sum exp(`joint` + `censored`) and exp(`joint`) `gone` over the nodes. All three are [B, N], and are overwritten.

    Returns the two sums' logs [B], which alone carry a gradient. Then come the first sum's terms [B, N], and each sum's
    terms weighted by the `moments` [M, N] as [B, M]. Those three are right up to a factor for each customer and sum.
    The first of the `moments` must be one everywhere.
    """
    return _NodeSums.apply(joint, censored, gone, moments)


class _NodeSums(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, joint: Tensor, censored: Tensor, gone: Tensor, moments: Tensor) -> tuple[Tensor, ...]:
        alive, alive_top = _exp_below_top(censored.detach().add_(joint))
        every, top = _exp_below_top(joint.detach())
        left = gone.detach().mul_(every)
        with_alive, with_left = ((moments @ each.T).T.double() for each in (alive, left))
        ctx.mark_non_differentiable(alive, with_alive, with_left)
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(alive, every, left, with_alive, with_left)
        log_alive, log_left = alive_top + with_alive[:, 0].log(), top + with_left[:, 0].clamp(min=1e-300).log()
        return log_alive, log_left, alive, with_alive, with_left

    @staticmethod
    def backward(ctx: Any, *slopes: Tensor) -> tuple[Tensor | None, ...]:
        alive, every, left, with_alive, with_left = ctx.saved_tensors
        per_alive, per_left = _per_mass(slopes[0], with_alive[:, :1]), _per_mass(slopes[1], with_left[:, :1])
        by_censored = alive * per_alive
        return torch.addcmul(by_censored, left, per_left), by_censored, every * per_left, None


def _exp_below_top(log_mass: Tensor) -> tuple[Tensor, Tensor]:
    """In place: exp of [B, N] less its largest in each row. Also gives [B] that largest."""
    top = log_mass.amax(1, keepdim=True)
    return log_mass.sub_(top).clamp_(min=LOG_FLOOR).mul_(math.log2(math.e)).exp2_(), top[:, 0].double()


def _per_mass(slope: Tensor, total: Tensor) -> Tensor:
    """[B, 1] the gradient in a sum, from the `slope` [B] in its log."""
    is_felt = (slope[:, None].abs() > FAINT_SLOPE) & (total > 1e-30)
    return torch.where(is_felt, slope[:, None] / total, 0).float()
