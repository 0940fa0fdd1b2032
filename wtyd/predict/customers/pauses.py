"""P(alive) as users get it, where a pause in buying can last so long that it is as good as leaving."""

from wtyd.inference.parallel import Columns


def without_long_pauses(scores: Columns, interval: float) -> Columns:
    """Take the engine's `p_long_pause`, if it gave one, off P(alive).

    A forecast that reaches beyond the longest pause still counts those customers' purchases, but the chance of any
    purchase stops at the new P(alive).
    """
    if "p_long_pause" not in scores:
        return scores
    p_alive = (scores["p_alive"] - scores["p_long_pause"]).clamp(min=0)
    p_active, tail = scores["p_active"].minimum(p_alive), (1 - interval) / 2
    return scores | {
        "p_alive": p_alive,
        "p_alive_at_horizon": scores["p_alive_at_horizon"] * (p_alive / scores["p_alive"].clamp(min=1e-300)),
        "p_active": p_active,
        "purchases_low": scores["purchases_low"] * (p_active > 1 - tail),
        "purchases_high": scores["purchases_high"] * (p_active > tail),
    }
