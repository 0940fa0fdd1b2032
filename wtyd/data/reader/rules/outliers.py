"""Dates that stand out from all others."""

import pyarrow.compute as pc

from wtyd.data.reader.log import Log
from wtyd.data.reader.rules.rule import Doubt, Findings, Proof
from wtyd.data.settings import DAY


def absurd_dates(log: Log) -> Findings:
    if not log.settings.time_unit and log.whole_census.has_absurd_days:
        start, end = log.whole_census.sound_days()
        yield Proof(key="absurd_date", rows=(pc.field("dates") < start * DAY) | (pc.field("dates") >= end * DAY))


def stray_dates(log: Log) -> Findings:
    if not log.settings.observed_until and (strays := log.whole_census.strays()):
        facts = {"key": "stray_date", "rows": pc.field("dates") >= strays.first * DAY}
        facts["sentence"] = strays.sentence(log.settings.time_unit_days)
        yield Proof(facts) if strays.certain else Doubt(facts)


def leave_out_outliers(log: Log, key: str, rows: pc.Expression, **_: object) -> None:
    log.outliers[key] = rows
