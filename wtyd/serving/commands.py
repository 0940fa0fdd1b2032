"""The command line's options for acting on scores. It imports little, so that `--help` stays instant."""

import argparse
import sys
from typing import TYPE_CHECKING

from wtyd.terminal import say

if TYPE_CHECKING:
    from wtyd.serving.scored_base import ScoredBase


def add_options(
    predict: argparse.ArgumentParser, forecast: argparse.ArgumentParser, explain: argparse.ArgumentParser
) -> None:
    predict.add_argument(
        "--since", metavar="DATE", help="add each customer's segment, P(alive) and value on this earlier day"
    )
    forecast.add_argument("--until", metavar="DATE", help="the forecast's last day, in place of a horizon")
    explain.add_argument("--horizon", help="such as 90d or 1y (default: a year, unless it was set in training)")
    explain.add_argument(
        "--as-of", metavar="DATE", help="the day to forecast from, or `today` (default: the log's last)"
    )
    explain.add_argument("--discount", type=float, help="a yearly rate for the value, such as 0.1")
    explain.add_argument("--margin", type=float, help="the share of revenue that counts as value, such as 0.3")


def print_explanation(scored: "ScoredBase", arguments: argparse.Namespace) -> None:
    asked = {name: getattr(arguments, name) for name in ("horizon", "discount", "margin")}
    say(str(scored.explain(arguments.customer, scored.fitted.forecast_options(**asked))), file=sys.stdout)
