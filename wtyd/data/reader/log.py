"""An order log, and what has been decided about it so far."""

import re
from collections import Counter
from collections.abc import Callable
from typing import Any, TypeVar

import pyarrow.compute as pc

from wtyd.data.census import DayCensus
from wtyd.data.reader import columns
from wtyd.data.reader.days import readings
from wtyd.data.reader.decisions import Decisions
from wtyd.data.reader.ids import IdSample
from wtyd.data.reader.sample import Column, Sample
from wtyd.data.reader.table import Table
from wtyd.data.reading import Reading
from wtyd.data.settings import LogSettings
from wtyd.errors import WtydError

T = TypeVar("T")

MONEY_ROLES = ("amount", "price", "quantity", "discount")


class Log:
    """It starts with the columns that the settings, a model's memory or usual names give. Rules then change it."""

    def __init__(
        self, table: Table, settings: LogSettings, reading: Reading, decisions: Decisions | None = None
    ) -> None:
        """With `decisions`, the table is a part of a larger log, and follows what was decided for that."""
        self.settings, self.reading = settings, reading
        self.is_part, self.decisions = decisions is not None, decisions or Decisions()
        self.source = table  # all rows, as exported
        self.table = table  # the purchases, as the rules have left them
        self.sample = Sample(table, settings)
        self.roles: dict[str, Column] = {}
        self.rivals: dict[str, list[Column]] = {}  # other columns with a usual name for a role
        self.explained: list[Column] = []  # those that a rule has passed over for a reason
        self.settled: set[str] = set()  # which of "customer", "date" and "money" no rule may choose anew
        self.order: Column | None = None  # the order numbers
        self.event: Column | None = None  # in a log of events, their names
        self.has_order_totals = False  # whether each line of an order repeats the order's amount
        self.has_tied_refunds = False
        self.has_overlaps = False  # whether the rows of several files are to be compared
        self.customer_table: tuple[Table, int] | None = None  # with the position of its ids
        # A date or an id stands out only beside the rest, so these are filled while the rows are converted.
        self.census, self.ids = DayCensus(), IdSample()
        self.guest_ids: list[object] = []
        self.outliers: dict[str, pc.Expression] = {}  # rows to leave out, by the key that counts them
        self._value_counts: dict[tuple[Table, Column], Counter[str | None]] = {}

        # No rule may take the dates of leaving for those of the orders, or for a mark on cancelled ones.
        self.ends = columns.named(table.columns, settings.ended_column) if settings.ended_column else []

        _refuse_other_layouts(table, settings)
        for role in ("customer", "date"):
            if not self._recall(role, [role]):
                self._choose_by_name(role)
        if "date" in self.roles and self.roles["date"] is self.roles.get("customer"):
            raise WtydError("The customer and the date are the same column. Correct data.date_column.")
        self._choose_money()

    def __getitem__(self, role: str) -> Column:
        if role not in self.roles:
            raise self.missing(role)
        return self.roles[role]

    def missing(self, role: str) -> WtydError:
        names = columns.listing(self.table.columns)
        return WtydError(f"Found no {role} column in {self.table.name}. Set data.{role}_column to one of {names}.")

    @property
    def money(self) -> Column | None:
        return self.roles.get("amount") or self.roles.get("price")

    @property
    def spare(self) -> list[Column]:
        """The columns that have no role."""
        free = [column for column in self.sample.columns if column.position not in self.ends]
        return [column for column in free if column not in self.roles.values()]

    @property
    def unfiltered(self) -> list[Column]:
        """The spare columns that data.keep does not name. In those, the user's word replaces the rules."""
        kept = [position for name, _ in self.settings.keep for position in columns.named(self.table.columns, name)]
        return [column for column in self.spare if column.position not in kept]

    def column(self, name: str, setting: str) -> Column:
        return self.sample[columns.only(self.table.columns, name, setting, self.table.name)]

    def usual(self, role: str) -> list[Column]:
        found = [
            self.sample[position] for position in columns.usual(self.table.columns, role) if position not in self.ends
        ]
        return [column for column in found if column not in self.roles.values()]

    def value_counts(self, column: Column, table: Table | None = None) -> Counter[str | None]:
        """Over all purchases so far, or over all of another `table`. None is blank; repeated headers do not count."""
        table = table or self.table
        if (table, column) not in self._value_counts:
            self._value_counts[table, column] = table.value_counts(column.position)
            del self._value_counts[table, column][column.name]
        return self._value_counts[table, column]

    def counted_values(self) -> dict[int, list[str]]:
        """By position, the values of each column that a rule has counted or that the user filters by."""
        for name, _ in self.settings.keep + self.settings.drop:
            self.value_counts(self.column(name, "data.keep or data.drop"), self.source)
        return {c.position: list(filter(None, counts)) for (_, c), counts in self._value_counts.items()}

    @property
    def whole_census(self) -> DayCensus:
        return self.decisions.census if self.is_part else self.census

    def decided(self, question: str, decide: Callable[[], T]) -> T:
        """What `decide` makes of the rows. A part of a log takes the answer that was given for the whole."""
        if not self.is_part:
            self.decisions.answers[question] = decide()
        return self.own(self.decisions.answers.get(question))

    def own(self, fact: Any) -> Any:
        """A column of another part, as this one has it. Any other fact stays as it is."""
        return self.sample[fact.position] if self.is_part and isinstance(fact, Column) else fact

    def assign(self, **facts: Any) -> None:
        """Give each role among `facts` its column. None takes a role away."""
        if "passed" in facts:
            self.explained.append(facts["passed"])
        for role in ("customer", "date", *MONEY_ROLES):
            if role in facts:
                self.rivals.pop(role, None)
                self.roles[role] = facts[role]
        self.roles = {role: column for role, column in self.roles.items() if column}

    def _choose_by_name(self, role: str) -> None:
        setting = f"data.{role}_column"
        if given := getattr(self.settings, f"{role}_column"):
            self.roles[role] = self.column(given, setting)
            self.settled.add("money" if role in MONEY_ROLES else role)
        elif found := self.usual(role):
            self.roles[role], self.rivals[role] = self.column(found[0].name, setting), found[1:]

    def _choose_money(self) -> None:
        settings = self.settings
        if (settings.amount_column or "").lower() == "none":
            self.settled.add("money")
        elif not self._recall("money", ["amount", "price", "quantity"]):
            if not (settings.price_column or settings.quantity_column):
                self._choose_by_name("amount")
            if "amount" not in self.roles:
                self._choose_by_name("price")
            if settings.quantity_column or "price" in self.roles:
                self._choose_by_name("quantity")
        elif not settings.discount_column:
            self._recall("money", ["discount"])
        if settings.discount_column and settings.discount_column.lower() != "none":
            self.roles["discount"] = self.column(settings.discount_column, "data.discount_column")

    def _recall(self, choice: str, roles: list[str]) -> bool:
        """Take the columns that a model's training log had, if they are all here and no setting replaces them."""
        trained = self.settings.remembered.get("columns", {})
        names = {role: trained[role] for role in roles if role in trained}
        if not names or any(getattr(self.settings, f"{role}_column") for role in roles):
            return False
        if any(self.table.columns.count(name) != 1 for name in names.values()):
            return False
        if list(names) == ["price"] and self.usual("quantity"):  # which the training log lacked
            return False
        self.roles |= {role: self.sample[self.table.columns.index(name)] for role, name in names.items()}
        self.settled.add(choice)
        return True


def _refuse_other_layouts(table: Table, settings: LogSettings) -> None:
    names = table.columns
    if len(names) == 21 and re.fullmatch(r"C\d{8}", names[0]):  # listing these columns would name a donor
        raise WtydError(f"{table.name} looks like an FEC bulk file. Set data.format=fec.")
    has_header = not settings.header or columns.is_log_header(names, settings)
    if not has_header and any(readings(re.split(r"[ T]\d\d?:", name)[0]) for name in names):
        raise WtydError(
            f"The first line of {table.name} holds a date, not names. Set data.header=false, and give "
            "data.customer_column and data.date_column as positions from 1."
        )
