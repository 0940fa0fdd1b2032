"""Whom to contact: each customer's segment, and their value at risk. See docs/decisions.md."""

import numpy as np

from wtyd.data.histories import Histories
from wtyd.durations import YEAR
from wtyd.inference.parallel import Columns

RULES = {
    "new": "Bought once, in the last 90 days",
    "once": "Bought once, longer ago",
    "loyal": "Repeat buyers who are keeping their pace",
    "due": "Repeat buyers who have about reached their usual gap",
    "slipping": "Repeat buyers who have been silent for twice their usual gap, or have probably left",
    "lost": "Very probably left, or silent for over a year and twice their usual gap",
}
SEGMENTS = tuple(RULES)
NEW_DAYS = 90.0  # since the first purchase: a quarter, as marketers usually count
# Silences, in a customer's usual gaps. A buyer at random outlasts two of them one time in seven.
DUE, SLIPPING = 0.75, 2.0
LOST_DAYS = YEAR  # of silence. A model with long lapses keeps P(alive) high for customers who seldom return
# P(alive): no better than even, and one in five.
SLIPPING_ALIVE, LOST_ALIVE = 0.5, 0.2


def segment_codes(histories: Histories, scores: Columns, period_days: float) -> np.ndarray:
    """[B] places in `SEGMENTS`. The rules use nothing that depends on the horizon."""
    # A long pause may follow any purchase, so the chance of one is no sign that a customer is slipping.
    p_alive, has_repeated = scores["p_not_left"].numpy(), histories.frequency.numpy() > 0
    silence, is_recent = histories.silence.numpy(), histories.total_time.numpy() <= max(NEW_DAYS, period_days)
    gaps_missed = silence * np.minimum(scores["rate"].numpy(), 1 / period_days)
    rules = {  # the first that holds decides
        "lost": (p_alive < LOST_ALIVE) | ((gaps_missed > SLIPPING) & (silence > LOST_DAYS)),
        "new": is_recent & ~has_repeated,
        "once": ~has_repeated,
        "slipping": (p_alive < SLIPPING_ALIVE) | (gaps_missed > SLIPPING),
        "due": gaps_missed > DUE,
    }
    return np.select(list(rules.values()), [SEGMENTS.index(name) for name in rules], SEGMENTS.index("loyal"))


def value_at_risk(value: np.ndarray, p_active: np.ndarray) -> np.ndarray:
    """[B] what a customer is worth if they buy again within the horizon, times the chance that they do not."""
    return value / p_active.clip(min=1e-300) * (1 - p_active).clip(min=0)
