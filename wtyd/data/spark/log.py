"""An order log in Spark, regrouped by customer, with all that a partition must know of the whole."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa

from wtyd.data.census import DayCensus
from wtyd.data.reading import Reading
from wtyd.data.settings import LogSettings
from wtyd.data.spark.frame import Batches, Frame
from wtyd.data.spark.parts import NAME, PartReader, Survey
from wtyd.data.spark.probe import Probe
from wtyd.data.store.file import Store
from wtyd.data.store.layout import Outline
from wtyd.data.store.prepare import store_metadata, tell_of_customers
from wtyd.data.store.writer import write_store
from wtyd.errors import WtydError
from wtyd.scratch import scratch_folder

# What the cells of one partition may prove for themselves, and so what partitions could disagree on.
_SPELLINGS = {"date_order": "orders of day and month", "decimal": "decimal marks"}


@dataclass(frozen=True)
class WholeLog:
    """It holds no order and no DataFrame, so it can be sent to the executors."""

    reader: PartReader
    reading: Reading
    outline: Outline
    schema: pa.Schema

    @contextmanager
    def open_part(self, batches: Batches) -> Iterator[Store | None]:
        """The store of one partition's customers, if it has any, with the first day and the last of the whole log."""
        with self.reader.read(batches) as part:
            own = part.outline
            yield Store(part.store, outline=replace(self.outline, blocks=own.blocks)) if own else None

    @contextmanager
    def open_example(self) -> Iterator[Store]:
        """For the driver: a store with the whole log's dates, counts and warnings, and one made-up customer."""
        customer = {
            "customer_id": "0" if self.schema.field("customer_id").type == pa.string() else 0,
            "dates": [self.outline.first],
            "amounts": [None],
        }
        with scratch_folder() as scratch:
            metadata = store_metadata(self.reader.settings, self.reading, self.outline)
            path, rows = scratch / "store.parquet", pa.Table.from_pylist([customer], self.schema)
            own = write_store(rows, [], path, lambda _: metadata)
            yield Store(path, outline=replace(self.outline, blocks=own.blocks))


def regrouped(
    frame: Frame, settings: LogSettings, inspect: Callable[[Store], set[Any]]
) -> tuple[Frame, WholeLog, set[Any]]:
    """The rows in partitions of whole customers, what they hold, and all that `inspect` finds in their stores."""
    if settings.customer_table is not None or settings.format != "orders":
        raise WtydError(f"data.customer_table and data.format do not apply to {NAME}. Join its columns in Spark.")
    probe = Probe.of(frame, settings)
    settings = replace(settings, remembered={**settings.remembered, **probe.reading.choices})
    frame = frame.with_rows(probe.keyed(frame).repartition("key"))
    reader = PartReader(frame.columns, settings, probe.decisions)

    # A date stands out only beside all others, so a log that has such dates is surveyed again without them.
    survey, found = _survey(frame, reader, inspect)
    strays = survey.rows.strays() if settings.applies("stray_dates") and not settings.observed_until else None
    if (survey.rows.has_absurd_days and not settings.time_unit) or (strays and strays.certain):
        reader = replace(reader, decisions=replace(probe.decisions, census=survey.rows))
        survey, found = _survey(frame, reader, inspect)

    cautions = [each if probe.is_whole else f"In a sample of the rows: {each}" for each in probe.reading.cautions]
    if strays:
        cautions.append(strays.sentence(settings.time_unit_days))
    reading = replace(probe.reading, counts=survey.reading.counts, cautions=cautions)
    if survey.schema is None:
        raise WtydError(f"There are no purchases in {NAME}. {' '.join(reading.warnings())}")
    tell_of_customers(settings, reading)
    return frame, WholeLog(reader, reading, survey.outline, survey.schema), found


def _survey(frame: Frame, reader: PartReader, inspect: Callable[[Store], set[Any]]) -> tuple[Survey, set[Any]]:
    def of_partition(batches: Batches) -> tuple[Survey, set[Any]]:
        with reader.read(batches) as part:
            return Survey.of(part), inspect(Store(part.store, outline=part.outline)) if part.outline else set()

    whole, found = Survey(Reading(), DayCensus(), Outline(), None), set()
    spellings = dict(reader.settings.remembered)
    for survey, own in frame.gathered(of_partition):
        whole.absorb(survey)
        found |= own
        for name, what in _SPELLINGS.items():
            if (proven := survey.reading.choices.get(name)) and spellings.setdefault(name, proven) != proven:
                raise WtydError(f"There seem to be two {what} in {NAME}. Set data.{name}, to see a cell that differs.")
    return whole, found
