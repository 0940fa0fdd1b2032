"""Tables of frequency and recency, as lifetimes, pymc-marketing, BTYD and CLVTools make them."""

from collections.abc import Sequence

from wtyd.data.reader.columns import simplify
from wtyd.errors import WtydError

# The usual names for each role, best first, in the form that `simplify` gives.
_USUAL = {
    "frequency": ("frequency", "frequencycal", "x"),
    "recency": ("recency", "recencycal", "tx"),
    "total_time": ("t", "tcal", "totaltime", "periods", "nperiods", "ncal", "n"),
}


def _find(names: Sequence[str]) -> dict[str, int]:
    simple = [simplify(name) for name in names]
    found = {role: [simple.index(name) for name in usual if name in simple] for role, usual in _USUAL.items()}
    return {role: places[0] for role, places in found.items() if places}


def is_rfm_header(names: Sequence[str]) -> bool:
    return {"frequency", "recency", "total_time"} <= _find(names).keys()


def refuse_rfm(names: Sequence[str], source: str) -> None:
    """For whatever opens a table as an order log."""
    if is_rfm_header(names):
        raise WtydError(
            f"Found frequency and recency in {source}, not dated orders. Such a table can be fitted and scored with "
            "experiment=pareto_nbd, bg_nbd, mbg_nbd or bg_bb and its unit, such as data.time_unit=week; all else "
            "needs the order log, for its dates and gaps."
        )
