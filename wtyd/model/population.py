"""The generative story, whole: a renewal law, a lifetime, a heterogeneity and their parameters."""

import copy
import math
from collections.abc import Callable, Mapping

import torch
from torch import Tensor, nn

from wtyd.data.histories import Histories
from wtyd.data.periods import Periods
from wtyd.errors import WtydError
from wtyd.model.additions import Addition
from wtyd.model.clock import Clock
from wtyd.model.cohorts import CohortTrend
from wtyd.model.ends import KnownEnds
from wtyd.model.heterogeneity.laws import GammaHeterogeneity, Heterogeneity
from wtyd.model.hypernetworks import GlobalPrior, Hypernetwork
from wtyd.model.lifetime.base import Lifetime
from wtyd.model.parameters import Theta
from wtyd.model.period_likelihood import Leaving, log_censored, log_gaps
from wtyd.model.renewal.base import Renewal
from wtyd.model.renewal.censored import CensoredITT
from wtyd.model.renewal.discrete import PeriodLaw, Timeline
from wtyd.model.renewal.lapses import COMPONENTS
from wtyd.model.schedules.law import Schedules
from wtyd.model.structure import Structure
from wtyd.model.subscribers import subscribers


class Population(nn.Module):
    """Holds the P population parameters as log coordinates (see `Parameter`), in days.

    With a `structure`, time runs in whole periods and the model may have additions. Without one, time is continuous.
    """

    low: Tensor
    high: Tensor
    link: Tensor

    def __init__(
        self,
        renewal: Renewal,
        lifetime: Lifetime,
        prior: Callable[..., Hypernetwork] = GlobalPrior,
        covariates: int = 0,
        heterogeneity: Heterogeneity | None = None,
        structure: Structure | None = None,
    ) -> None:
        super().__init__()
        self.renewal, self.lifetime, self.covariates = renewal, lifetime, covariates
        self.heterogeneity = heterogeneity or GammaHeterogeneity()
        # Parts are not modules themselves: `parameters` names their declared ones.
        self.renewal_weights, self.lifetime_weights = renewal.weights, lifetime.weights
        blocks = {
            "lifetime": lifetime.parameters,
            "rate": self.heterogeneity.rate_parameters,
            "regularity": renewal.regularity.parameters or self.heterogeneity.regularity_parameters,
        }
        self.declared = [parameter for block in blocks.values() for parameter in block]
        self.names = [parameter.name for parameter in self.declared]
        self.blocks = [name for name, block in blocks.items() for _ in block]
        self.prior = prior(covariates, list(zip(self.blocks, self.declared, strict=True)))

        link = torch.eye(len(self.names), dtype=torch.float64)
        for i, parameter in enumerate(self.declared):
            if parameter.per:
                link[self.names.index(parameter.per), i] = 1
        self.register_buffer("link", link, persistent=False)  # log coordinates @ link = log values
        self.intercept = nn.Parameter(link.new_zeros(len(self.names)))
        self.register_buffer("low", link.new_zeros(len(self.names)))
        self.register_buffer("high", link.new_zeros(len(self.names)))
        self.start_from(gap=1.0, window=1.0)
        self._set_structure(structure)

    def with_structure(self, structure: Structure) -> "Population":
        """A copy in whole periods, with the additions of `structure`. Those that it already had keep their values."""
        population, known = copy.deepcopy(self), self.additions()
        population._set_structure(structure)
        for name, addition in population.additions().items():
            if name in known:
                addition.load_state_dict(known[name].state_dict())
        return population.to(self.device)

    def _set_structure(self, structure: Structure | None) -> None:
        self._structure, self.components, self.clock = structure, nn.ModuleDict(), Clock(structure)
        self.cohorts: CohortTrend | None = None
        if structure and "cohorts" in structure.additions:
            self.cohorts = CohortTrend(structure, self.declared, self.blocks)
        for name, kind in COMPONENTS.items():
            if structure and name in structure.additions:
                self.components[name] = kind(structure.typical_gap)
        if structure and structure.largest_k:
            self._bound_regularity(structure.largest_k)
        self.ends = KnownEnds() if structure and "ends" in structure.additions else None
        self.schedules: Schedules | None = None
        if structure and "schedules" in structure.additions:
            self.schedules = Schedules(
                structure.cycles, self.covariates if self.prior.movable.any() else 0, bool(self.ends)
            )

    @torch.no_grad()
    def _bound_regularity(self, largest: float) -> None:
        """Beyond the cap on k the likelihood is flat, and the population's typical k would drift."""
        for i, parameter in enumerate(self.declared):
            if parameter.meaning == "regularity" and parameter.inverted:
                self.low[i].clamp_(min=-math.log(largest))
            elif parameter.meaning == "regularity":
                self.high[i].clamp_(max=math.log(largest))

    @property
    def periods(self) -> Periods | None:
        """None in continuous time."""
        return self._structure.periods if self._structure else None

    @property
    def structure(self) -> Structure:
        """Only a population that has `periods` has one."""
        assert self._structure is not None, "A population in continuous time has no structure."
        return self._structure

    @property
    def device(self) -> torch.device:
        return self.intercept.device

    @property
    def fits_k(self) -> bool:
        """Whether k is a population parameter that is free to move."""
        return "k" in self.names and bool((self.low < self.high)[self.names.index("k")])

    @property
    def is_uniform(self) -> bool:
        """Whether every customer has the same parameters."""
        return not (self.cohorts or self.prior.movable.any())

    @property
    def spread(self) -> float:
        """How far covariates and cohorts move most customers' log rate or log k. Shared grids have to cover that."""
        by_cohort = max(abs(math.log(each)) for each in self.cohorts.factors()) if self.cohorts else 0.0
        return self.structure.covariate_spread + by_cohort

    @property
    def longest_pause(self) -> float:
        """In periods: how long a lapse may have still to run, for its customer to count as alive. Zero for no limit."""
        if not (self.components and self.structure.longest_pause):
            return 0.0
        return self.structure.longest_pause / self.structure.periods.days

    @property
    def has_networks(self) -> bool:
        """Whether a part has weights that Newton steps do not move."""
        return bool(self.network_weights())

    def network_weights(self) -> list[nn.Parameter]:
        networks = [self.renewal_weights, self.lifetime_weights]
        if self.prior.linear_weights() is None:
            networks.append(self.prior)
        return [weight for network in networks if network is not None for weight in network.parameters()]

    def gap_parameters(self) -> list[nn.Parameter]:
        """Those that bear on the law of a gap at a given node of the shared grids."""
        networks = [self.components, *([] if self.renewal_weights is None else [self.renewal_weights])]
        shared_k = [] if self.renewal.regularity.per_customer else [self.intercept]
        return [*shared_k, *(weight for network in networks for weight in network.parameters())]

    def additions(self) -> dict[str, Addition]:
        return {name.rpartition(".")[2]: part for name, part in self.named_modules() if isinstance(part, Addition)}

    def observed(self, histories: Histories) -> Histories:
        """The histories in the model's whole periods, if it has any."""
        return self.periods.snap(histories, self.structure.today) if self.periods else histories

    def timeline(self, histories: Histories, ahead: int = 0) -> Timeline:
        """Places `observed` histories on a purchase clock that runs `ahead` periods past them."""
        return Timeline.of(histories, self.structure.periods, self.clock, ahead, self.is_subscriber(histories))

    def is_subscriber(self, histories: Histories) -> Tensor:
        """[B] who among `observed` histories is billed by the calendar, and so ignores the season and the events."""
        if self.clock.steady or not self.structure.billing_cycles:
            return torch.zeros_like(histories.frequency, dtype=torch.bool)
        return subscribers(histories, self.structure.billing_cycles)

    def period_law(self, k: Tensor, log_rate: Tensor) -> PeriodLaw:
        components: list = list(self.components.values())
        return PeriodLaw(self.renewal, components, self.structure.periods.days, self.capped(k), log_rate)

    def capped(self, k: Tensor) -> Tensor:
        """The k that acts. It bends smoothly to any `largest_k`, and is within 0.1% of `k` up to a quarter of it."""
        largest = self._structure.largest_k if self._structure else None
        if not largest:
            return k
        k = k.clamp(max=1e3 * largest)
        return k / (1 + (k / largest) ** 4) ** 0.25

    @torch.no_grad()
    def start_from(self, gap: float, window: float) -> None:
        """Set starting values and bounds from the log's typical gap and observation time."""
        for i, parameter in enumerate(self.declared):
            unit = {"gap": gap, "window": window, None: 1.0}[parameter.unit]
            self.intercept[i] = math.log(parameter.start * unit)
            self.low[i], self.high[i] = (math.log(bound * unit) for bound in parameter.bounds)

    @torch.no_grad()
    def assign(self, values: Mapping[str, float]) -> "Population":
        """Set parameters by name; the others keep their values."""
        for name, value in values.items():
            if name not in self.names or not isinstance(value, int | float) or not 0 < value < math.inf:
                raise WtydError(f"Cannot set {name}={value}. Give positive numbers for {', '.join(self.names)}.")
        merged = self.intercept.new_tensor(list((self.values() | dict(values)).values()))
        self.intercept.copy_(merged.log() @ self.link.inverse())
        return self

    @torch.no_grad()
    def clamp(self) -> None:
        self.intercept.clamp_(self.low, self.high)

    def values(self) -> dict[str, float]:
        """The parameters of a customer whose coded covariates are zero: the average one."""
        return dict(zip(self.names, (self.intercept @ self.link).exp().tolist(), strict=True))

    def average_theta(self) -> Theta:
        """The same as tensors [1], without a gradient."""
        return self.theta(self.intercept.detach()[None])

    def mean_rate(self) -> float:
        """The average customer's expected purchases a day, while they are alive and follow their habit."""
        return self.heterogeneity.rate(self.average_theta()).mean().item()

    def mean_regularity(self) -> float:
        theta = self.average_theta()
        return (
            self.heterogeneity.regularity(theta).mean() if self.renewal.regularity.per_customer else theta["k"]
        ).item()

    def coordinates(self, histories: Histories) -> Tensor:
        """[B, P] each customer's log coordinates (Eq. 7)."""
        intercept = torch.where(self.low < self.high, self.intercept, self.intercept.detach())
        coordinates = intercept + self.prior(histories.covariates)
        return coordinates + self.cohorts(histories) if self.cohorts else coordinates

    def theta(self, coordinates: Tensor) -> Theta:
        return dict(zip(self.names, (self.link.T @ coordinates.T).exp(), strict=True))

    def log_joint(self, theta: Theta, histories: Histories, gap: CensoredITT) -> tuple[Tensor, Tensor]:
        """The log density [J, K, B] of a history with its log k and log rate: (in all, and still alive).

        The lifetime is integrated out. `gap` holds the nodes: k [K, B] and log rate [J, K, B].
        """
        prior = self.heterogeneity.rate(theta).log_density(gap.log_rate)  # Eq. 14
        if self.renewal.regularity.per_customer:
            prior = prior + self.heterogeneity.regularity(theta).log_density(gap.k.log())  # Eq. 13
        if self.periods:
            timeline = self.timeline(histories)
            gaps = log_gaps(
                lambda rows: self.period_law(gap.k[..., rows], gap.log_rate[..., rows]), timeline, gap.log_rate
            )
            leaving = Leaving.of(self.lifetime, theta, timeline, ends=self.ends)
            alive, gone = log_censored(self.period_law(gap.k, gap.log_rate), leaving, timeline, gap.nodes)
        else:
            gaps = self.renewal.log_likelihood(histories, gap.k, gap.log_rate)
            alive, gone = self.lifetime.log_censored(theta, histories, gap)
        purchases = gaps + prior
        return purchases + torch.logaddexp(alive, gone), purchases + alive
