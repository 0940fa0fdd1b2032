"""The part `heterogeneity`: the population's laws for the purchase rate and for the regularity k."""

from collections.abc import Sequence

import torch
from torch import Tensor

from wtyd.model.heterogeneity.distributions import Distribution, GammaDistribution, LogNormalDistribution
from wtyd.model.parameters import WIDE, Parameter, Theta
from wtyd.model.part import Part
from wtyd.model.renewal.regularity import K_BOUNDS
from wtyd.model.schedules.cycles import Cycle


class Heterogeneity(Part):
    """Base class for how customers differ. Their rate and their k are independent.

    A subclass declares `rate_parameters` and `regularity_parameters`, and turns their values into a `Distribution`
    in `rate` and `regularity`. The second pair is used only where each customer has a k of their own.

    Example:
        >>> class GammaRates(LogNormalHeterogeneity):
        ...     rate_parameters = GammaHeterogeneity.rate_parameters
        ...     rate = GammaHeterogeneity.rate
    """

    rate_parameters: tuple[Parameter, ...]
    regularity_parameters: tuple[Parameter, ...]
    cycles: tuple[str, ...] = ()
    """Those of any buyers on a schedule, if they are not to be found in the log."""

    def rate(self, theta: Theta) -> Distribution:
        """The distribution of purchases a day."""
        raise NotImplementedError

    def regularity(self, theta: Theta) -> Distribution:
        """The distribution of k."""
        raise NotImplementedError

    def log_density_table(self, theta: Theta, log_rate: Tensor, log_k: Tensor | None) -> Tensor:
        """[B, N] the joint log density at N nodes that all customers share. `log_k` is None if they share k too."""
        table = self.rate(theta).log_density(log_rate[:, None])
        if log_k is not None:
            table = table + self.regularity(theta).log_density(log_k[:, None])
        return table.T


class GammaHeterogeneity(Heterogeneity):
    """The paper's choice: k is Gamma(s_k, r_k) and the rate is Gamma(s_lambda, r_lambda) (Eqs. 13 and 14).

    It takes no arguments.

    Example:
        >>> model = wtyd.fit(orders, heterogeneity=GammaHeterogeneity())
    """

    rate_parameters = (
        Parameter("s_lambda"),
        Parameter("r_lambda", 1.5, WIDE, per="s_lambda", unit="gap", meaning="purchase rate", inverted=True),
    )
    regularity_parameters = (
        Parameter("s_k", 6.0, (0.5, 1e3)),
        Parameter("r_k", 0.75, (1 / K_BOUNDS[1], 1 / K_BOUNDS[0]), per="s_k", meaning="regularity", inverted=True),
    )

    def rate(self, theta: Theta) -> Distribution:
        return GammaDistribution(theta["s_lambda"], theta["r_lambda"])

    def regularity(self, theta: Theta) -> Distribution:
        return GammaDistribution(theta["s_k"], theta["r_k"])

    def log_density_table(self, theta: Theta, log_rate: Tensor, log_k: Tensor | None) -> Tensor:
        pairs = [(self.rate(theta), log_rate)]
        if log_k is not None:
            pairs.append((self.regularity(theta), log_k))
        # A Gamma's log density is linear in log x and x, so the whole table is one matrix product.
        coefficients, statistics = [], []
        for law, log_x in pairs:
            if not isinstance(law, GammaDistribution):  # a subclass has replaced it
                return super().log_density_table(theta, log_rate, log_k)
            coefficients += [law.shape, law.rate, law.log_normalizer()]
            statistics += [log_x, -log_x.clamp(min=-50).exp(), torch.ones_like(log_x)]
        # Its terms are large and cancel, so only the customers' differences from each other are left to float32.
        by_customer, by_node = torch.stack(coefficients, 1), torch.stack(statistics)
        usual = by_customer.detach().mean(0, keepdim=True)
        return torch.addmm((usual @ by_node).float(), (by_customer - usual).float(), by_node.float())


class ScheduleMixture(GammaHeterogeneity):
    """Two classes: habitual buyers with the paper's Gamma laws, and buyers on a schedule, such as subscribers.

    It needs a log in whole days. `heterogeneity=auto` takes this mixture only where the backtests favour it.

    Args:
        cycles: The billing cycles, in whole days, weeks, months or years. None finds them in the log.

    Example:
        >>> wtyd.fit(orders, heterogeneity=ScheduleMixture(["2w", "1mo"]))
    """

    def __init__(self, cycles: Sequence[str] | None = None) -> None:
        given = [] if cycles is None else cycles if isinstance(cycles, list | tuple) else [cycles]
        parsed = sorted({Cycle.parse(each) for each in given}, key=lambda cycle: cycle.days)
        self.cycles = tuple(cycle.name for cycle in parsed)


class LogNormalHeterogeneity(Heterogeneity):
    """Log-normal rates, as in Abe (2009), and log-normal k. There are more very heavy buyers than under a Gamma.

    It takes no arguments. The fit estimates `median_gap` and `median_k`, and the spreads `sd_lambda` and `sd_k`.

    Example:
        >>> model = wtyd.fit(orders, heterogeneity=LogNormalHeterogeneity())
    """

    rate_parameters = (
        Parameter("sd_lambda", 0.8, (0.05, 3.0)),
        Parameter("median_gap", 1.5, WIDE, unit="gap", meaning="purchase rate", inverted=True),
    )
    regularity_parameters = (
        Parameter("sd_k", 0.4, (0.03, 1.5)),
        Parameter("median_k", 1.3, K_BOUNDS, meaning="regularity"),
    )

    def rate(self, theta: Theta) -> Distribution:
        return LogNormalDistribution(1 / theta["median_gap"], theta["sd_lambda"])

    def regularity(self, theta: Theta) -> Distribution:
        return LogNormalDistribution(theta["median_k"], theta["sd_k"])
