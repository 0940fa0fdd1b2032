"""The FEC's bulk files of individual contributions, as an order log. See docs/paper.md."""

import hashlib
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from wtyd.data.reader.cells import matches
from wtyd.data.reader.days import readings
from wtyd.data.reader.decoding import MAX_LINE_BYTES, unpacked
from wtyd.data.reader.orders import Orders
from wtyd.data.reader.parquet import data_files
from wtyd.data.reader.sources import Source, singles
from wtyd.data.reading import Reading
from wtyd.data.settings import LogSettings
from wtyd.data.store.partition import by_customer
from wtyd.errors import WtydError

LAYOUT = (
    "CMTE_ID|AMNDT_IND|RPT_TP|TRANSACTION_PGI|IMAGE_NUM|TRANSACTION_TP|ENTITY_TP|NAME|CITY|STATE|ZIP_CODE|"
    "EMPLOYER|OCCUPATION|TRANSACTION_DT|TRANSACTION_AMT|OTHER_ID|TRAN_ID|FILE_NUM|MEMO_CD|MEMO_TEXT|SUB_ID"
)
FIELDS = LAYOUT.split("|")
CONDUITS = {"DEM": "C00401224", "REP": "C00694323"}  # ActBlue and WinRed
NO_PARTY = "NONE"

_USED = [FIELDS[position] for position in (0, 5, 6, 7, 9, 10, 13, 14, 15, 18, 20)]
# Gifts to candidates and committees, to super PACs (10) and to a party's special accounts (30 to 32). An E marks
# one as earmarked, and a T is a conduit passing it on.
_GIFT_TYPES = ["10", "15", "15E", "24T", "30", "30E", "31", "31E", "32", "32E"]
_MAIN_FILE = "itcont.txt"
_CHUNK_BYTES = 8 << 20
_GIFTS = pa.schema(
    {"customer_id": pa.int64(), "date": pa.timestamp("us"), "amount": pa.float64()}
    | {"party": pa.string(), "state": pa.string()}
)


def read_orders(source: Source, settings: LogSettings, scratch: Path, reading: Reading) -> Orders:
    """Boil the files down to a log of gifts in `scratch`, which holds no names, and open that."""
    paths = [path for path in singles(source) if isinstance(path, Path)]
    if len(paths) < len(singles(source)):
        raise WtydError("data.format=fec reads the FEC's own files. Give the path of one, zipped or not.")
    counts: Counter[str] = Counter()
    # An unpacked archive repeats itcont.txt in pieces under by_date.
    files = [file for p in paths for file in ([p / _MAIN_FILE] if (p / _MAIN_FILE).is_file() else data_files(p))]
    name = " and ".join(map(str, paths))
    cycle = _Cycle(settings)
    reports = (cycle.watch(_gift_reports(rows, counts)) for file in files for rows in _fields(file, counts))
    written = 0
    with (scratch / "gifts.parquet").open("wb") as file, pq.ParquetWriter(file, _GIFTS) as writer:
        for part in by_customer(reports):
            part = _without_repeated_records(part, counts)
            inside = cycle.keep(part, reading)
            writer.write_batch(gifts := _counted_once(inside))
            counts["fec_outside_cycle"] += part.num_rows - inside.num_rows
            counts["fec_conduit_duplicates"] += inside.num_rows - gifts.num_rows
            written += gifts.num_rows
    if counts["fec_malformed"] * 2 > counts["rows"]:
        raise WtydError(f"{name} is not an FEC file of 21 fields between pipes. Give itcont.txt or its zip.")
    counts["rows"] -= written  # these are counted when the log is read
    reading.counts.update(counts)
    kept = ("period", "covariates", "customer_table", "keep", "drop", "observed_until")
    own = LogSettings(**{key: getattr(settings, key) for key in kept}, rules_off=("all",))  # the rules above are enough
    orders = Orders(scratch / "gifts.parquet", own, scratch, reading, name=name)
    reading.columns |= {
        "customer": "NAME, ZIP_CODE (hashed)",
        "date": "TRANSACTION_DT",
        "amount": "TRANSACTION_AMT",
    }
    return orders


class _Cycle:
    """The dates that the settings give, else the two-year election cycle with the most gifts."""

    def __init__(self, settings: LogSettings) -> None:
        self._start, self._end = settings.cycle_start, settings.cycle_end
        self._gifts = np.zeros(5001, np.int64)  # by half the election year

    def watch(self, reports: pa.RecordBatch) -> pa.RecordBatch:
        self._gifts += np.bincount((pc.year(reports["date"]).to_numpy() + 1) // 2, minlength=self._gifts.size)
        return reports

    def keep(self, reports: pa.RecordBatch, reading: Reading) -> pa.RecordBatch:
        """Call this only once every report has been watched."""
        if not (self._start or self._end):
            year = 2 * int(self._gifts.argmax())
            self._start, self._end = f"{year - 1:04d}-01-01", f"{year:04d}-12-31"
            reading.caution(f"Took {year - 1}-{year} for the cycle. If not, set data.cycle_start and data.cycle_end.")
        dates = reports["date"].to_numpy()
        return reports.filter(
            (dates >= np.datetime64(self._start or "0001")) & (dates <= np.datetime64(self._end or "9999"))
        )


def _fields(file: Path, counts: Counter[str]) -> Iterator[pa.RecordBatch]:
    """The fields in use. Lines are split here because a CSV parser's errors would quote a donor's name."""
    with unpacked(file, member=_MAIN_FILE) as stream:
        while chunk := stream.read(_CHUNK_BYTES) + stream.readline(MAX_LINE_BYTES):
            lines = pc.split_pattern(pa.array([chunk.decode("latin-1")]), "\n").flatten()
            rows = pc.split_pattern(lines.filter(pc.greater(pc.binary_length(lines), 1)), "|")
            whole = pc.equal(pc.list_value_length(rows), len(FIELDS))
            counts.update(rows=len(rows), fec_malformed=whole.false_count)
            starts, cells = rows.offsets[:-1].filter(whole).to_numpy(), rows.values
            yield pa.record_batch({n: pc.utf8_trim_whitespace(cells.take(starts + FIELDS.index(n))) for n in _USED})


def _gift_reports(rows: pa.RecordBatch, counts: Counter[str]) -> pa.RecordBatch:
    """The rows that report an individual's positive gift, without the names."""
    amounts = pc.if_else(matches(rows["TRANSACTION_AMT"], r"\d{1,12}(\.\d*)?"), rows["TRANSACTION_AMT"], "0")
    rows = rows.append_column("amount", amounts.cast(pa.float64()))
    rows = rows.append_column("date", _dates(rows["TRANSACTION_DT"]))
    rules = {
        "fec_not_individual": pc.is_in(rows["ENTITY_TP"], pa.array(["IND", ""])),  # paper filings leave it blank
        "fec_not_gift": pc.is_in(rows["TRANSACTION_TP"], pa.array(_GIFT_TYPES)),
        "fec_memo": pc.not_equal(rows["MEMO_CD"], "X"),
        "fec_not_positive": pc.greater(rows["amount"], 0),
        "fec_no_donor": pc.and_(pc.not_equal(rows["NAME"], ""), matches(rows["ZIP_CODE"], r"\d{5}.*")),
        "fec_outside_cycle": rows["date"].is_valid(),
    }
    kept = np.ones(rows.num_rows, bool)
    for rule, passed in rules.items():
        counts[rule] += int((kept & ~np.asarray(passed)).sum())
        kept &= np.asarray(passed)
    rows = rows.filter(kept)

    conduits = pa.array(CONDUITS.values())
    filer, other = (pc.index_in(rows[name], conduits) for name in ("CMTE_ID", "OTHER_ID"))
    state = pc.ascii_upper(rows["STATE"])
    return pa.record_batch(
        {
            "customer_id": _donor_ids(rows["NAME"], rows["ZIP_CODE"]),
            "date": rows["date"],
            "amount": rows["amount"],
            "party": pa.array(list(CONDUITS)).take(pc.coalesce(filer, other)),
            "state": pc.if_else(matches(state, "[A-Z]{2}"), state, None),
            "by_conduit": pc.or_(filer.is_valid(), pc.equal(rows["TRANSACTION_TP"], "24T")),
            "record": rows["SUB_ID"],
            "earmarked": pc.or_(other.is_valid(), pc.ends_with(rows["TRANSACTION_TP"], "E")),
        }
    )


def _dates(text: pa.Array) -> pa.Array:
    """From MMDDYYYY; null if it is no date."""
    distinct = text.dictionary_encode()
    written = distinct.dictionary.to_pylist()
    days = [readings(f"{t[4:]}-{t[:2]}-{t[2:4]}").get("ymd") if len(t) == 8 else None for t in written]
    return pa.array(days, pa.timestamp("us")).take(distinct.indices)


def _donor_ids(names: pa.Array, zip_codes: pa.Array) -> pa.Array:
    """63 bits of a hash of the name, in any case or punctuation, and the five-digit ZIP code."""
    names = pc.utf8_trim_whitespace(pc.replace_substring_regex(pc.utf8_upper(names), r"[^\pL\pN]+", " "))
    donors = pc.binary_join_element_wise(names, pc.utf8_slice_codeunits(zip_codes, 0, 5), "|").dictionary_encode()
    keys = donors.dictionary.cast(pa.binary()).to_pylist()
    digests = b"".join([hashlib.blake2b(key, digest_size=8).digest() for key in keys])
    return pa.array((np.frombuffer(digests, "<u8") >> 1).astype(np.int64)).take(donors.indices)


def _without_repeated_records(reports: pa.RecordBatch, counts: Counter[str]) -> pa.RecordBatch:
    """SUB_ID names each row of the FEC's database, so files that overlap repeat it."""
    frame = reports.select(["customer_id", "record"]).to_pandas()
    repeated = (frame.duplicated() & (frame["record"] != "")).to_numpy()
    counts["fec_repeated_records"] += int(repeated.sum())
    return reports.filter(~repeated).drop_columns("record")


def _counted_once(reports: pa.RecordBatch) -> pa.RecordBatch:
    """Drop a conduit's report for each recipient's earmarked report of the same donor, day and amount."""
    frame = reports.to_pandas().sort_values(["party", "state"])
    gift = frame.groupby(["customer_id", "date", "amount"], sort=False).ngroup()
    received = (frame["earmarked"] & ~frame["by_conduit"]).groupby(gift).transform("sum")
    repeated = frame["by_conduit"] & (frame["by_conduit"].groupby(gift).cumsum() <= received)
    # A recipient need not name the conduit, and one gift through a conduit marks the whole day.
    frame["party"] = frame.groupby(["customer_id", "date"], sort=False)["party"].transform("first").fillna(NO_PARTY)
    return pa.RecordBatch.from_pandas(frame[~repeated], _GIFTS, preserve_index=False)
