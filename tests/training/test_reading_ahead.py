"""`wtyd train` has a large log read by another process during its imports. Here every log counts as large."""

import subprocess
import tempfile
import threading

import pandas as pd
import pytest
from examples import UNFINISHED, train

from wtyd.data.store import prepare
from wtyd.inference.parallel import ProcessGroup


@pytest.fixture
def started(monkeypatch, tmp_path):
    """The processes that were started. Temporary files go to `tmp_path / "scratch"`."""
    processes, start = [], subprocess.Popen.__init__

    def watched(process, command, *arguments, **options):
        start(process, command, *arguments, **options)
        processes.extend([process] * ("wtyd.data.store.ahead" in command))

    (tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "scratch"))
    monkeypatch.setattr(subprocess.Popen, "__init__", watched)
    monkeypatch.setattr("wtyd.data.store.ahead.SMALLEST", 0)
    monkeypatch.setattr("os.cpu_count", lambda: 2)
    return processes


@pytest.fixture
def log(orders, tmp_path):
    orders.head(2000).to_csv(tmp_path / "orders.csv", index=False)
    return tmp_path / "orders.csv"


def test_a_store_that_was_made_ahead_gives_the_same_run_and_is_reused(started, log, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(prepare, "_build", lambda *_: pytest.fail("The log was read here too."))
        ahead = train(log, tmp_path / "ahead", *UNFINISHED)
        train(log, tmp_path / "ahead", *UNFINISHED)
    assert len(started) == 1
    monkeypatch.setattr("wtyd.data.store.ahead.SMALLEST", 2**40)
    assert train(log, tmp_path / "plain", *UNFINISHED)["data"] == ahead["data"]
    assert len(started) == 1
    for name in ("store.parquet", "customers.parquet"):
        pd.testing.assert_frame_equal(*(pd.read_parquet(tmp_path / run / name) for run in ("ahead", "plain")))
    assert not list((tmp_path / "scratch").glob("wtyd-*"))


@pytest.mark.parametrize(("setting", "cause"), [("data.date_column=when", "when"), ("batch_size=0", "batch_size=0")])
def test_a_refusal_names_its_cause_and_leaves_no_process_or_file(started, log, tmp_path, setting, cause):
    with pytest.raises(SystemExit, match=cause):
        train(log, tmp_path / "run", setting)
    assert len(started) == 1
    assert started[0].returncode
    assert not list((tmp_path / "scratch").glob("wtyd-*"))


@pytest.mark.parametrize(
    ("processes", "is_apart"), [({"cores": 2}, True), ({"cores": 1}, False), ({"cores": 2, "size": 2}, False)]
)
def test_work_goes_to_the_background_only_where_a_lone_process_has_a_core_to_spare(processes, is_apart):
    with ProcessGroup(**processes).in_background(threading.get_ident) as result:
        assert (result() != threading.get_ident()) == is_apart
