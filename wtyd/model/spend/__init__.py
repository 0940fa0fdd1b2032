"""What a purchase comes to: the Gamma-Gamma model, and its additions."""

from wtyd.model.spend.gamma_gamma import FirstOrder, Spend, fit_spend
from wtyd.model.spend.prices import PriceIndex

__all__ = ["FirstOrder", "PriceIndex", "Spend", "fit_spend"]
