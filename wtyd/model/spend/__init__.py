"""What a purchase comes to: the Gamma-Gamma model, and its additions."""

from wtyd.model.spend.gamma_gamma import Spend, fit_spend
from wtyd.model.spend.selection import check_spend, learn_spend, refit_spend

__all__ = ["Spend", "check_spend", "fit_spend", "learn_spend", "refit_spend"]
