"""The FEC's bulk files, as made-up rows in their format."""

import numpy as np
import pandas as pd
import pytest

from wtyd.data.fec_writer import write_fec
from wtyd.data.reader.fec import FIELDS
from wtyd.data.settings import LogSettings
from wtyd.data.store.prepare import prepare
from wtyd.errors import WtydError

ACTBLUE, WINRED = "C00401224", "C00694323"
SETTINGS = LogSettings(format="fec", covariates=("party", "state"), cycle_start="2019-01-01", cycle_end="2020-11-03")
GIFT = {
    "CMTE_ID": "C00000001",
    "TRANSACTION_TP": "15",
    "ENTITY_TP": "IND",
    "NAME": 'DONOR, "NÑ1',
    "STATE": "VT",
    "ZIP_CODE": "001230000",
    "TRANSACTION_DT": "01022020",
    "TRANSACTION_AMT": "25",
}


def line(**changes):
    return "|".join((dict.fromkeys(FIELDS, "") | GIFT | changes).values()) + "\r\n"


def read(tmp_path, *lines):
    (tmp_path / "itcont.txt").write_bytes("".join(lines).encode("latin-1"))
    return prepare(tmp_path / "itcont.txt", tmp_path / "store.parquet", SETTINGS)


def test_only_individuals_positive_gifts_in_the_cycle_are_kept(tmp_path):
    store = read(
        tmp_path,
        line(),
        line(NAME="donor  nñ1.", ZIP_CODE="00123", TRANSACTION_DT="11032020", STATE="NH"),
        line(ENTITY_TP="ORG"),
        line(TRANSACTION_TP="22Y"),
        line(MEMO_CD="X"),
        line(TRANSACTION_AMT="-25"),
        line(ZIP_CODE=""),
        *(line(TRANSACTION_DT=date) for date in ("11042020", "01022202", "02302020", "")),
        line(EMPLOYER="A|B"),
    )
    block = store.block(0)
    assert (block.times.tolist(), block.amounts.tolist()) == ([18263, 18569], [25, 25])
    assert block.covariates.to_pydict() == {"party": ["NONE"], "state": ["VT"]}
    assert store.reading["rows"] == 12
    once = ("malformed", "not_individual", "not_gift", "memo", "not_positive", "no_donor")
    counts = {rule: count for rule, count in store.reading["counts"].items() if count}
    assert counts == {f"fec_{rule}": 1 for rule in once} | {"fec_outside_cycle": 4}
    assert b"DONOR" not in store.path.read_bytes()


def test_every_type_of_individual_contribution_is_a_gift(tmp_path):
    kinds = ("10", "15", "15E", "24T", "30", "31", "32", "30E", "31E", "32E", "11", "20Y", "22Y", "40")
    store = read(tmp_path, *(line(TRANSACTION_TP=kind, NAME=f"DONOR, N{kind}") for kind in kinds))
    assert (store.customers, store.reading["counts"]["fec_not_gift"]) == (10, 4)
    twice = read(tmp_path, line(TRANSACTION_TP="24T"), line(TRANSACTION_TP="31E"))
    assert twice.block(0).amounts.tolist() == [25]


def test_the_cycle_defaults_to_the_one_with_most_gifts(tmp_path):
    lines = (line(TRANSACTION_DT=date) for date in ("12312018", "01012019", "12312020", "01022029"))
    (tmp_path / "itcont.txt").write_bytes("".join(lines).encode("latin-1"))
    store = prepare(tmp_path / "itcont.txt", tmp_path / "store.parquet", LogSettings(format="fec"))
    assert store.block(0).times.tolist() == [17897, 18627]
    assert "Took 2019-2020 for the cycle" in store.warnings[-1]


def test_a_gift_reported_by_conduit_and_recipient_counts_once(tmp_path):
    conduit, recipient = line(CMTE_ID=WINRED, TRANSACTION_TP="24T"), line(TRANSACTION_TP="15E")
    later = line(TRANSACTION_TP="15E", OTHER_ID=ACTBLUE, TRANSACTION_DT="01032020")
    store = read(tmp_path, conduit, recipient, conduit, line(), later, later)
    assert store.block(0).amounts.tolist() == [75, 50]  # two through the conduit and one direct; then two
    assert store.block(0).covariates["party"].to_pylist() == ["REP"]
    assert store.reading["counts"]["fec_conduit_duplicates"] == 1


@pytest.mark.parametrize("name", ["itcont.txt", "indiv20.zip"])
def test_simulated_gifts_come_back(tmp_path, monkeypatch, name):
    monkeypatch.setattr("wtyd.data.store.partition.PART_ROWS", 500)
    monkeypatch.setattr("wtyd.data.reader.fec._CHUNK_BYTES", 20_000)
    random = np.random.default_rng(0)
    donor = random.integers(300, size=2000)
    gifts = pd.DataFrame(
        {
            "donor": donor,
            "date": np.datetime64("2019-01-01") + random.integers(50, size=2000),
            "amount": random.choice([5, 12.5], 2000),
            "party": np.array(["DEM", "REP", "NONE"])[donor % 3],
            "state": np.array(["VT", "NH"])[donor % 2],
        }
    )
    write_fec(tmp_path / name, gifts)
    store = prepare(tmp_path / name, tmp_path / "store.parquet", SETTINGS)
    block = store.block(0)
    totals = np.add.reduceat(block.amounts, block.offsets[:-1])
    found = zip(*block.covariates.to_pydict().values(), np.diff(block.offsets), totals, strict=True)
    donors = gifts.groupby("donor").agg({"party": "first", "state": "first", "date": "nunique", "amount": "sum"})
    assert sorted(found) == sorted(donors.itertuples(index=False))
    assert 550 < store.reading["counts"]["fec_conduit_duplicates"] < 780


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (line().replace("|", ","), "not an FEC file"),
        (line(MEMO_CD="X"), "no purchases.*memo"),
        ("", "no purchases"),
    ],
)
def test_errors_name_no_donor(tmp_path, text, message):
    with pytest.raises(WtydError, match=message) as raised:
        read(tmp_path, text)
    assert "DONOR" not in str(raised.value)


def test_a_bulk_file_read_as_orders_names_the_setting_and_no_donor(tmp_path):
    (tmp_path / "itcont.txt").write_bytes(line().encode("latin-1") * 3)
    with pytest.raises(WtydError, match=r"data\.format=fec") as raised:
        prepare(tmp_path / "itcont.txt", tmp_path / "store.parquet", LogSettings())
    assert "DONOR" not in str(raised.value)


def test_a_record_counts_once_and_a_paper_filing_counts(tmp_path):
    gifts = line(SUB_ID="41"), line(SUB_ID="42", ENTITY_TP="")
    store = read(tmp_path, *gifts, *gifts)
    assert (store.block(0).amounts.tolist(), store.reading["counts"]["fec_repeated_records"]) == ([50], 2)
