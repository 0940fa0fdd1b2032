"""The one place where a model's engine is chosen."""

from wtyd.engines.base import Engine
from wtyd.engines.bg_bb import BgBbEngine
from wtyd.engines.continuous.engine import ContinuousEngine
from wtyd.engines.periodic.engine import PeriodicEngine
from wtyd.engines.renewal.engine import RenewalEngine
from wtyd.inference.amortized import AmortizedModel
from wtyd.model.bg_bb import BgBb

Network = AmortizedModel | BgBb


def engine_for(network: Network) -> Engine:
    if isinstance(network, BgBb):
        return BgBbEngine(network)
    return renewal_engine_for(network)


def renewal_engine_for(network: AmortizedModel) -> RenewalEngine:
    return PeriodicEngine(network) if network.population.periods else ContinuousEngine(network)
