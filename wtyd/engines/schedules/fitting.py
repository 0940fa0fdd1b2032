"""Fit the schedules with the habit held still: their nodes' weights by EM, and their few other values by L-BFGS."""

import copy

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from wtyd.inference.mle.free_values import EFFECT_PRECISION
from wtyd.model.schedules.law import SHAPE, Schedules
from wtyd.model.schedules.likelihood import ScheduleLikelihood, mixed, normalized

EM_STEPS, SHAPE_STEPS = 40, 8  # in one round
PSEUDO_CUSTOMERS = 0.02  # at each node, so that none is ruled out for good


class ScheduleFit:
    """For the `likelihood` of histories that each stand for `repeats` [B] customers.

    It runs on the CPU, so that all ranks agree exactly.
    The covariates that are not `allowed` [covariates] have no effect.
    """

    def __init__(self, likelihood: ScheduleLikelihood, repeats: Tensor, allowed: Tensor | None = None) -> None:
        self.likelihood, self.repeats, self.allowed = likelihood, repeats, allowed
        self.covariates = likelihood.histories.covariates

    def improve(self, schedules: Schedules, habit: Tensor) -> float:
        """One round, given the log-likelihoods [B] of the `habit`. Returns the nats that it gained."""
        fitted = copy.deepcopy(schedules).cpu().requires_grad_(False)
        if self.allowed is not None:
            fitted.effects *= self.allowed[: len(fitted.effects), None]
        before = self._height(fitted, habit).item()
        self._weigh(fitted, habit)
        after = self._shape(fitted, habit)
        schedules.load_state_dict(fitted.state_dict())
        return after - before

    def posterior_odds(self, schedules: Schedules, habit: Tensor) -> Tensor:
        """[B] the log odds that each customer is on a schedule."""
        schedules = copy.deepcopy(schedules).cpu()
        return mixed(habit, self.likelihood.posterior(schedules).log_likelihood, schedules.log_odds(self.covariates))[1]

    def _height(self, schedules: Schedules, habit: Tensor) -> Tensor:
        own = normalized(self.likelihood.by_node(schedules)[0] + schedules.log_weights.float())[1]
        centre = schedules.shape.new_tensor([start for start, _, _ in SHAPE.values()])
        prior = (schedules.shape - centre).square().sum() + EFFECT_PRECISION * schedules.effects.square().sum()
        return self.repeats @ mixed(habit, own, schedules.log_odds(self.covariates))[0] - prior / 2

    def _weigh(self, schedules: Schedules, habit: Tensor) -> None:
        relative, log_sum = normalized(self.likelihood.by_node(schedules)[0])
        relative, weights = relative.flatten(1).double(), schedules.log_weights.flatten().exp()
        for _ in range(EM_STEPS):
            own, log_odds = relative @ weights, schedules.log_odds(self.covariates)
            members = self.repeats * (log_sum + own.log() + log_odds - habit).sigmoid()
            counts = weights * ((members / own) @ relative) + PSEUDO_CUSTOMERS
            weights = counts / counts.sum()
            # Without covariates, this sets the class's share to that of its members.
            shares = torch.stack([members.sum(), self.repeats @ log_odds.sigmoid()]) / self.repeats.sum()
            schedules.values.sub_(shares.logit(1e-9).diff()).clamp_(schedules.low, schedules.high)
        schedules.log_weights.copy_(weights.log().view_as(schedules.log_weights))

    @torch.enable_grad()
    def _shape(self, schedules: Schedules, habit: Tensor) -> float:
        moved = [each.requires_grad_() for each in (schedules.shape, schedules.effects)]
        free = np.ones(len(schedules.effects), bool) if self.allowed is None else self.allowed.numpy()
        bounds = [(low, high) for _, low, high in SHAPE.values()]
        bounds += [(-5, 5) if is_free else (0, 0) for is_free in free[: len(schedules.effects)].repeat(2)]

        def assign(values: np.ndarray) -> None:
            for each, part in zip(moved, np.split(values, [len(SHAPE)]), strict=True):
                each.data.copy_(torch.from_numpy(part).view_as(each))

        def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
            assign(values)
            height = self._height(schedules, habit)
            slopes = torch.autograd.grad(height, moved, materialize_grads=True)
            return -height.item() / scale, -torch.cat([each.flatten() for each in slopes]).numpy() / scale

        # The first step is as long as the gradient, so the loss is scaled to a curvature of about one.
        scale = max(self.repeats.sum().item() / 20, 1)
        start = torch.cat([each.detach().flatten() for each in moved]).numpy()
        options = {"maxiter": SHAPE_STEPS, "maxfun": 2 * SHAPE_STEPS, "ftol": 1e-6}
        found = scipy.optimize.minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        assign(found.x)
        return -found.fun * scale
