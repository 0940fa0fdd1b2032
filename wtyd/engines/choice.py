"""The one place where a model's engine is chosen."""

from wtyd.engines.base import Engine
from wtyd.engines.bg_bb import BgBbEngine
from wtyd.engines.continuous.engine import ContinuousEngine
from wtyd.engines.periodic.engine import PeriodicEngine
from wtyd.engines.renewal.engine import RenewalEngine
from wtyd.engines.schedules.engine import MixtureEngine
from wtyd.inference.amortized import AmortizedModel
from wtyd.model.bg_bb import BgBb

Network = AmortizedModel | BgBb


def engine_for(network: Network) -> Engine:
    if isinstance(network, BgBb):
        return BgBbEngine(network)
    return renewal_engine_for(network)


def renewal_engine_for(network: AmortizedModel) -> RenewalEngine:
    if not network.population.periods:
        return ContinuousEngine(network)
    return MixtureEngine(network) if network.population.schedules else PeriodicEngine(network)
