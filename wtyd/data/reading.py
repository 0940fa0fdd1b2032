"""The record of how a log was read: what was chosen, what was guessed, and what each rule touched."""

import dataclasses
from collections import Counter
from typing import Any

# Each rule's key in summary.json, and its sentence.
_LEFT_OUT = {
    "no_customer": "Left out {} with no customer.",
    "no_date": "Left out {} with no date.",
    "absurd_date": "Left out {} with an absurd date: before 1901, after 2199, or 20 years from all others.",
    "stray_date": "Left out {} dated long after all others.",
    "filtered": "Left out {} by data.keep or data.drop.",
    "failed": "Left out {} marked as failed.",
    "cancelled": "Left out {} marked as cancelled or voided.",
    "refunded": "Left out {} marked as fully refunded.",
    "pledged": "Left out {} marked as only pledged.",
    "not_purchase": "Left out {} marked as a draft, a test or another thing than a purchase.",
    "guest_rows": "Left out {} of guests who cannot be told apart.",
    "overlapping_rows": "Left out {} that another of the files has too.",
    "unmatched_refunds": "Left out {} with a refund that no order of the same day or number covers.",
    "fec_malformed": "Left out {} without the 21 fields of the FEC format.",
    "fec_not_individual": "Left out {} not from an individual.",
    "fec_not_gift": "Left out {} with a transaction type that is not an individual's contribution.",
    "fec_memo": "Left out {} marked as a memo.",
    "fec_not_positive": "Left out {} with no positive amount.",
    "fec_no_donor": "Left out {} with no name or no five-digit ZIP code.",
    "fec_outside_cycle": "Left out {} not dated inside the cycle.",
}
_HANDLED = {
    "title_rows": "Skipped {} of titles above the table.",
    "blank_rows": "Skipped {} with nothing in the chosen columns.",
    "repeated_headers": "Skipped {} repeating the header.",
    "no_amount": "Kept {} with no amount.",
    "repeated_totals": "Counted no amount for {} repeating the total of an order.",
    "netted_refunds": "Netted {} with a refund against orders of the same customer.",
    "merged_rows": "Merged {} into another purchase of the same customer and period.",
    "fec_repeated_records": "Skipped {} with the record number (SUB_ID) of another row.",
    "fec_conduit_duplicates": "Skipped {} in which a conduit repeats a recipient's report of a gift.",
    "table_rows_unused": "Ignored {} of the customer table with no purchase in the log.",
}
_SENTENCES = _LEFT_OUT | _HANDLED


@dataclasses.dataclass
class Reading:
    columns: dict[str, str] = dataclasses.field(default_factory=dict)  # by role
    counts: Counter[str] = dataclasses.field(default_factory=Counter)
    cautions: list[str] = dataclasses.field(default_factory=list)
    remarks: list[str] = dataclasses.field(default_factory=list)
    choices: dict[str, Any] = dataclasses.field(default_factory=dict)  # for a model to remember; never a cell's value
    details: dict[str, str] = dataclasses.field(default_factory=dict)  # what follows the sentence of a count
    changing: dict[str, int] = dataclasses.field(default_factory=dict)  # customers in whose orders a covariate varies
    span: str = ""  # a sentence on the first and last dates

    def note(self, sentence: str) -> None:
        if sentence not in self.remarks:
            self.remarks.append(sentence)

    def absorb(self, other: "Reading") -> None:
        self.counts.update(other.counts)
        self.cautions += [sentence for sentence in other.cautions if sentence not in self.cautions]

    def caution(self, sentence: str) -> None:
        if sentence not in self.cautions:
            self.cautions.append(sentence)

    def summary(self) -> dict[str, Any]:
        rules = [rule for rule in _SENTENCES if rule in self.counts or not rule.startswith(("fec", "table"))]
        return {
            "columns": self.columns,
            **{key: int(self.counts[key]) for key in ("rows", "purchases", "customers")},
            "counts": {rule: int(self.counts[rule]) for rule in rules},
            "choices": self.choices,
            "changing": self.changing,
        }

    def notes(self) -> list[str]:
        chosen = ", ".join(f"{role} from {column!r}" for role, column in self.columns.items())
        opening = f"Read {self._rows('rows')}: {chosen}. {self.span}".strip()
        return [opening, *self.remarks, *self._sentences(_HANDLED), *self.warnings()]

    def warnings(self) -> list[str]:
        return [*self._sentences(_LEFT_OUT), *self.cautions]

    def _sentences(self, rules: dict[str, str]) -> list[str]:
        counted = [rule for rule in rules if self.counts[rule]]
        return [f"{rules[rule].format(self._rows(rule))} {self.details.get(rule, '')}".strip() for rule in counted]

    def _rows(self, key: str) -> str:
        return f"{self.counts[key]:,} row{'' if self.counts[key] == 1 else 's'}"
