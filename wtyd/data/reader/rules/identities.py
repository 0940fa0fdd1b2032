"""Who a row's customer is, where the ids as typed do not tell: guests, and emails in several cases."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wtyd.data.reader.cells import as_text, is_text, matches, without_markers
from wtyd.data.reader.log import Log
from wtyd.data.reader.rules.roles import email_columns
from wtyd.data.reader.rules.rule import Doubt, Findings, Proof
from wtyd.data.reader.sample import EMAIL, Column, variety
from wtyd.data.reader.table import Cells, Changed, Table
from wtyd.data.settings import DAY

_WORDS = r"null|none|nan|#?n/a|\\n|-+|\?|undefined|guest|gast|unknown|anon|anonym\w*|walk.?in|cash|no.?(e?mail|name)"
_PLACEHOLDER = rf"(?i)(0+|-1|9{{4,}})(\.0)?|({_WORDS})([ _-]?(customer|user|checkout|donor|sale))?(@.*)?|[0-]{{36}}"
_NUMBERS = np.array([0, -1, *(10**digits - 1 for digits in range(4, 13))])
_CROWD_DISPERSION = 0.6  # of the number of orders on a day with any: about 1 for strangers, and 0 for a commuter


def guest_emails(log: Log) -> Column | None:
    return next((column for column in email_columns(log) if column is not log["customer"]), None)


def guests_with_emails(log: Log) -> Findings:
    """Ids that are blank, or that far more emails share than any customer has, unless those are one firm's."""
    if not log.spare or not (email := guest_emails(log)):
        return
    customer, ids = log["customer"], log["customer"].labels
    spread = variety(ids, _lowered(email.text).dictionary_encode().indices.fill_null(-1).to_numpy())
    usual = np.median(spread[spread > 0]) if spread.any() else 1
    crowded = np.isin(ids, np.flatnonzero(spread >= max(10 * usual, spread.sum() / 20)))
    suspects = customer.text.filter(crowded).unique()
    masks = [_is_suspect(cells, suspects) for (cells,) in log.table.batches([customer.position])]
    if sum(mask.true_count for mask in masks) * 10_000 <= sum(map(len, masks)):  # too few to be the guests
        return
    found = []
    for cells, emails in log.table.batches([customer.position, email.position]):
        mask = _is_suspect(cells, suspects)
        found.append(pa.table({"id": as_text(cells.filter(mask)), "email": _email(emails.filter(mask))}))
    rows = pa.concat_tables(found).filter(pc.field("email").is_valid())
    held = rows.group_by("id").aggregate([("email", "count_distinct")]).to_pydict()
    # A real customer 0 may have changed their email too, but hardly more often than anyone else.
    ordinary = spread[ids[~np.asarray(_is_suspect(customer.text, suspects))]]
    most = max(1, np.quantile(ordinary, 0.99) if ordinary.size else 1)
    shared = []
    for id, emails in zip(*held.values(), strict=True):
        if id is not None and emails > most and _is_one_firm(customer, email, id):
            yield Doubt(id=id, emails=emails, email=email)
        elif id is None or emails > most:
            shared.append(id)
    if shared:
        rows = rows.filter(pc.is_in(rows["id"], pa.array(shared, pa.string())))
        names = " or ".join(sorted("blank" if id is None else repr(id) for id in shared))
        yield Proof(email=email, shared=shared, rows=len(rows), ids=f"{customer!r} is {names}")


def _is_one_firm(customer: Column, email: Column, id: str) -> bool:
    """Whether most of an id's emails are at a few domains that the other customers do not use."""
    is_own = pc.equal(customer.text, id).fill_null(False)
    own, others = (_email(email.text.filter(rows)).drop_null().unique() for rows in (is_own, pc.invert(is_own)))
    own, others = (pc.replace_substring_regex(emails, ".*@", "") for emails in (own, others))
    private = [
        count["counts"]
        for count in own.value_counts().to_pylist()
        if count["counts"] > max(2, 3 * pc.equal(others, count["values"]).true_count * len(own) / max(1, len(others)))
    ]
    return 2 * sum(private) > len(own) and not matches(pa.array([id]), _PLACEHOLDER).true_count


def tell_guests_apart(log: Log, email: Column, shared: list[str | None], **_: object) -> None:
    """A guest's id is their email, or the id of the account that has it."""
    positions, shared_ids = [log["customer"].position, email.position], pa.array(shared, pa.string())
    of_guests = (emails.filter(pc.is_in(as_text(ids), shared_ids)) for ids, emails in log.table.batches(positions))
    guests, found = pa.chunked_array(map(_email, of_guests), pa.string()).drop_null().unique(), []
    for ids, emails in log.table.batches(positions):
        pairs = pa.table({"id": _plain_ids(ids), "email": _lowered(emails)})
        found.append(pairs.filter(pc.and_not(pc.is_in(pairs["email"], guests), pc.is_in(as_text(ids), shared_ids))))
    owners = pa.concat_tables(found).drop_null().group_by("email").aggregate([("id", "min")])

    def told_apart(cells: Cells) -> Cells:
        ids, emails = (cells[position] for position in positions)
        is_guest = pc.is_in(as_text(ids), shared_ids)
        emails = _email(emails.filter(is_guest))
        owner = owners["id_min"].combine_chunks().take(pc.index_in(emails, owners["email"]))
        return cells | {positions[0]: pc.replace_with_mask(_plain_ids(ids), is_guest, pc.coalesce(owner, emails))}

    log.table = Changed(log.table, positions, told_apart)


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


def emails_in_several_cases(log: Log) -> Findings:
    if not pc.match_substring(log["customer"].text, "@").true_count:
        return
    tables = [(log.table, log["customer"].position), *filter(None, [log.customer_table])]

    def all_ids() -> Iterator[pa.Array]:
        return (ids for table, position in tables for (ids,) in table.batches([position]) if is_text(ids))

    spelled = pa.chunked_array([ids.filter(_has_capitals(ids)).unique() for ids in all_ids()], pa.string()).unique()
    if len(lowered := pc.utf8_lower(spelled)):
        plain = pa.chunked_array([ids.filter(pc.is_in(ids, lowered)).unique() for ids in all_ids()], pa.string())
        emails, spellings = pa.chunked_array([lowered, plain.unique()]).value_counts().flatten()
        if len(varied := emails.filter(pc.greater(spellings, 1))):
            yield Proof(varied=varied, emails=len(varied))


def lower_emails(log: Log, varied: pa.Array, **_: object) -> None:
    """All other ids stay as typed, so that they still join with the user's own tables."""

    def folded(table: Table, position: int) -> Table:
        def fold(cells: Cells) -> Cells:
            if not is_text(ids := cells[position]):
                return cells
            return cells | {position: pc.if_else(pc.is_in(lowered := pc.utf8_lower(ids), varied), lowered, ids)}

        return Changed(table, [position], fold)

    log.table = folded(log.table, log["customer"].position)
    if log.customer_table:
        log.customer_table = folded(*log.customer_table), log.customer_table[1]


def _has_capitals(ids: pa.Array) -> pa.Array:
    # Only an id with a capital letter or a foreign one is worth the slower tests.
    rows = pc.or_(pc.not_equal(pc.ascii_lower(ids), ids), pc.invert(pc.string_is_ascii(ids))).fill_null(False)
    some = ids.filter(rows)
    return pc.replace_with_mask(
        rows, rows, pc.and_(pc.match_substring(some, "@"), pc.not_equal(pc.utf8_lower(some), some))
    )


def one_id_for_all_guests(log: Log) -> Findings:
    return (Proof(facts) for facts, is_guests in _large_ids(log) if is_guests)


def leave_out_guests(log: Log, id: object, **_: object) -> None:
    log.guest_ids.append(id)
    log.outliers["guest_rows"] = pc.field("customer_id").isin(log.guest_ids) & pc.field("dates").is_valid()


def implausibly_large_customers(log: Log) -> Findings:
    return (Doubt(facts) for facts, _ in _large_ids(log) if facts["id"] not in log.guest_ids)


def _large_ids(log: Log) -> Iterator[tuple[dict[str, object], bool]]:
    """The ids with an implausible share of the rows, and whether each plainly stands for all guests."""
    if not sum(map(len, log.ids.batches)):
        return
    rows = pa.concat_batches(log.ids.batches)
    encoded = rows["id"].dictionary_encode()
    labels, sizes = encoded.indices.to_numpy(), np.bincount(encoded.indices)
    ranked = np.argsort(-sizes, kind="stable")[:11]
    ids, top = encoded.dictionary.take(ranked), sizes[ranked]
    is_placeholder = np.asarray(matches(as_text(ids), _PLACEHOLDER))
    largest_real = top[~is_placeholder].max(initial=0)
    # Real customers thin out gradually: in the benchmarks' logs none has 2% of the rows, or twice the next one's.
    least = max(10, 4 * top[min(9, len(top) // 2)], len(rows) * np.clip(5 / len(sizes), 0.01, 0.25))
    apart = (top >= 3 * np.append(top[1:], np.inf)) | ((top >= len(rows) / 4) & (len(sizes) >= 20))
    implausible = top[apart & (top >= least)].min(initial=len(rows) + 1) if len(sizes) >= 5 else np.inf
    for id, label, size, may_be_guests in zip(ids.to_pylist(), ranked, top, is_placeholder, strict=True):
        is_guests = is_suspect = may_be_guests and largest_real and size >= max(5, 1.5 * largest_real)
        if is_suspect and str(id)[-1].isdigit():  # 0 may be a real customer
            is_huge = size >= max(implausible, 3 * largest_real) and len(sizes) >= 20
            is_guests = is_huge and _is_a_crowd(rows["time"].to_numpy()[labels == label])
        if is_guests or size >= implausible or (is_suspect and size > len(rows) / 4):
            yield {"id": id, "share": size / len(rows), "customer": log.reading.columns["customer"]}, bool(is_guests)


def _is_a_crowd(times: np.ndarray) -> bool:
    """Strangers come independently, so some days have several of them. One person keeps to a routine."""
    daily = np.unique(times // DAY, return_counts=True)[1]
    return bool(daily.max() >= 3 and daily.mean() > 1.1 and daily.var() >= _CROWD_DISPERSION * (daily.mean() - 1))
