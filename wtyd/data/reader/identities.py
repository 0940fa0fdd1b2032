"""Who a row's customer is, where the ids as typed do not tell: guests, and emails in several cases."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from wtyd.data.reader.cells import as_text, is_text, matches, without_markers
from wtyd.data.reader.sample import EMAIL, Sample, variety
from wtyd.data.reader.table import Table, View
from wtyd.data.reading import Reading
from wtyd.data.settings import DAY

_WORDS = r"null|none|nan|#?n/a|\\n|-+|\?|undefined|guest|gast|unknown|anon|anonym\w*|walk.?in|cash|no.?(e?mail|name)"
_PLACEHOLDER = rf"(?i)(0+|-1|9{{4,}})(\.0)?|({_WORDS})([ _-]?(customer|user|checkout|donor|sale))?(@.*)?|[0-]{{36}}"
_NUMBERS = np.array([0, -1, *(10**digits - 1 for digits in range(4, 13))])
_SAMPLED_ROWS = 1 << 15


class Guests(View):
    """A table in which an email stands for the customer wherever the id is blank or is shared by all guests."""

    @classmethod
    def over(cls, table: Table, sample: Sample, customer: int, email: int, reading: Reading) -> Table:
        ids = sample.labels(customer)
        spread = variety(ids, _lowered(sample.text(email)).dictionary_encode().indices.fill_null(-1).to_numpy())
        usual = np.median(spread[spread > 0]) if spread.any() else 1
        crowded = np.isin(ids, np.flatnonzero(spread >= max(10 * usual, spread.sum() / 20)))
        suspects = sample.text(customer).filter(crowded).unique()
        masks = [_is_suspect(cells, suspects) for (cells,) in table.batches([customer])]
        if sum(mask.true_count for mask in masks) * 10_000 <= sum(map(len, masks)):  # too few to be the guests
            return table
        found = []
        for cells, emails in table.batches([customer, email]):
            mask = _is_suspect(cells, suspects)
            found.append(pa.table({"id": as_text(cells.filter(mask)), "email": _email(emails.filter(mask))}))
        rows = pa.concat_tables(found).filter(pc.field("email").is_valid())
        held = rows.group_by("id").aggregate([("email", "count_distinct")]).to_pydict()
        # A real customer 0 may have changed their email too, but hardly more often than anyone else.
        ordinary = spread[ids[~np.asarray(_is_suspect(sample.text(customer), suspects))]]
        most = np.quantile(ordinary, 0.99) if ordinary.size else 1
        shared = [id for id, count in zip(*held.values(), strict=True) if id is None or count > max(1, most)]
        if not shared:
            return table
        rows = rows.filter(pc.is_in(rows["id"], pa.array(shared, pa.string())))
        names = " or ".join(sorted("blank" if id is None else repr(id) for id in shared))
        reading.caution(
            f"Told guests apart by {table.columns[email]!r} in {len(rows):,} row{'s' * (len(rows) > 1)} where "
            f"{table.columns[customer]!r} is {names}. To stop that, set data.rules_off=guests."
        )
        return cls(table, customer, email, pa.array(shared, pa.string()), rows["email"].unique())

    def __init__(self, table: Table, customer: int, email: int, shared: pa.Array, guests: pa.Array) -> None:
        super().__init__(table)
        self._customer, self._email, self._shared = customer, email, shared
        owners = []  # a guest whose email also has an account is that customer
        for ids, emails in table.batches([customer, email]):
            pairs = pa.table({"id": _plain_ids(ids), "email": _lowered(emails)})
            known = pc.and_not(pc.is_in(pairs["email"], guests), pc.is_in(as_text(ids), shared))
            owners.append(pairs.filter(known).drop_null().group_by("email").aggregate([("id", "min")]))
        self._owners = pa.concat_tables(owners).group_by("email").aggregate([("id_min", "min")])

    def batches(self, columns: Sequence[int], limit: int | None = None) -> Iterator[list[pa.Array]]:
        for *arrays, ids, emails in self._table.batches([*columns, self._customer, self._email], limit):
            guest = pc.is_in(as_text(ids), self._shared)
            emails = _email(emails.filter(guest))
            owner = self._owners["id_min_min"].combine_chunks().take(pc.index_in(emails, self._owners["email"]))
            ids = pc.replace_with_mask(_plain_ids(ids), guest, pc.coalesce(owner, emails))
            yield [ids if column == self._customer else cells for column, cells in zip(columns, arrays, strict=True)]


def _is_suspect(ids: pa.Array, suspects: pa.Array) -> pa.Array:
    if pa.types.is_signed_integer(ids.type) and not len(suspects):
        return pa.array(np.isin(ids.fill_null(0).to_numpy(), _NUMBERS, kind="sort"))  # which compares with each in turn
    text = as_text(ids)
    return pc.or_(matches(text, _PLACEHOLDER).fill_null(True), pc.is_in(text, suspects))


def _lowered(cells: pa.Array) -> pa.Array:
    return pc.utf8_lower(as_text(cells))


def _email(cells: pa.Array) -> pa.Array:
    text = without_markers(_lowered(cells))
    return pc.if_else(pc.and_not(matches(text, EMAIL), matches(text, _PLACEHOLDER)), text, None)


def _plain_ids(ids: pa.Array) -> pa.Array:
    """As text, and without the `.0` that pandas gives to integers in a column with gaps."""
    return pc.replace_substring_regex(as_text(ids), r"^(\d+)\.0$", r"\1")


class EmailCases:
    """Emails that occur in several cases become lower case. All others stay as typed, so they still join."""

    def __init__(self, ids: Callable[[], Iterable[pa.Array]]) -> None:
        """Each call of `ids` starts a pass over them."""
        capitals = [cells.filter(_has_capitals(cells)).unique() for cells in ids() if is_text(cells)]
        spelled = pa.chunked_array(capitals, pa.string()).unique()
        self.varied = lowered = pc.utf8_lower(spelled)
        if len(spelled):
            plain = [cells.filter(pc.is_in(cells, lowered)).unique() for cells in ids() if is_text(cells)]
            everyone = pa.chunked_array([lowered, pa.chunked_array(plain, pa.string()).unique()])
            emails, spellings = everyone.value_counts().flatten()
            self.varied = emails.filter(pc.greater(spellings, 1))

    def fold(self, ids: pa.Array) -> pa.Array:
        if not len(self.varied) or not is_text(ids):
            return ids
        return pc.if_else(pc.is_in(lowered := pc.utf8_lower(ids), self.varied), lowered, ids)


def _has_capitals(ids: pa.Array) -> pa.Array:
    # Only an id with a capital letter or a foreign one is worth the slower tests.
    rows = pc.or_(pc.not_equal(pc.ascii_lower(ids), ids), pc.invert(pc.string_is_ascii(ids))).fill_null(False)
    some = ids.filter(rows)
    return pc.replace_with_mask(
        rows, rows, pc.and_(pc.match_substring(some, "@"), pc.not_equal(pc.utf8_lower(some), some))
    )


class Shares:
    """A random sample of all rows, to find a "customer" with an implausible share of them."""

    def __init__(self) -> None:
        self._random, self._share = np.random.default_rng(0), 1.0
        self._rows: list[pa.RecordBatch] = []

    def add(self, ids: pa.Array, times: pa.Array) -> None:
        self._rows.append(self._thinned(pa.record_batch({"id": ids, "time": times}), self._share))
        if (held := sum(map(len, self._rows))) > 2 * _SAMPLED_ROWS:
            self._rows = [self._thinned(rows, _SAMPLED_ROWS / held) for rows in self._rows]
            self._share *= _SAMPLED_ROWS / held

    def _thinned(self, rows: pa.RecordBatch, share: float) -> pa.RecordBatch:
        """One row from each stretch of 1 / `share`."""
        size = round(share * len(rows))
        places = (np.arange(size) + self._random.random(size)) / max(1, size) * len(rows)
        return rows if share == 1 else rows.take(places.astype(np.int64))

    def judge(self, reading: Reading, *, drop: bool, warn: bool) -> list[object]:
        """The ids that plainly stand for all guests, if those are to be dropped. Other large ones get a warning."""
        if not sum(map(len, self._rows)):
            return []
        rows = pa.concat_batches(self._rows)
        encoded = rows["id"].dictionary_encode()
        labels, sizes = encoded.indices.to_numpy(), np.bincount(encoded.indices)
        ranked = np.argsort(-sizes, kind="stable")[:11]
        ids = encoded.dictionary.take(ranked)
        hollow = np.asarray(matches(as_text(ids), _PLACEHOLDER))
        largest_real = sizes[ranked[~hollow]].max(initial=0)
        # Real customers thin out gradually: in the benchmarks' logs none has 2% of the rows, or twice the next one's.
        top = sizes[ranked]
        least = max(10, 4 * top[min(9, len(top) // 2)], len(rows) * np.clip(5 / len(sizes), 0.01, 0.25))
        apart = (top >= 3 * np.append(top[1:], np.inf)) | ((top >= len(rows) / 4) & (len(sizes) >= 20))
        implausible = top[apart & (top >= least)].min(initial=len(rows) + 1) if len(sizes) >= 5 else np.inf
        dropped = []
        for id, label, is_hollow in zip(ids.to_pylist(), ranked, hollow, strict=True):
            size, share, large = sizes[label], sizes[label] / len(rows), sizes[label] >= implausible
            suspect = is_hollow and largest_real and size >= max(5, 1.5 * largest_real)
            if not str(id)[-1].isdigit():
                certain = suspect
            else:  # 0 may be a real customer, but not one who orders several times a day
                crowd = len(pd.unique(rows["time"].to_numpy()[labels == label] // DAY)) <= 0.9 * size
                certain = suspect and large and crowd and len(sizes) >= 20 and size >= 3 * largest_real
            if drop and certain:
                dropped.append(id)
                reading.caution(
                    f"Took the id {id!r}, with {share:.0%} of the rows, for all guests. If it is one customer, "
                    "set data.rules_off=guests."
                )
            elif warn and (large or (suspect and share > 0.25)):
                reading.caution(
                    f"The customer {id!r} has {share:.0%} of the rows. If that id stands for many people, set "
                    f"data.drop={reading.columns['customer']}:{id}."
                )
        return dropped
