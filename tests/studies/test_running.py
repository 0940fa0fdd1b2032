"""Sizes, resuming and timing: what all the studies rest on."""

import time
from pathlib import Path

import pytest

from wtyd.errors import WtydError
from wtyd.inference.parallel import one_thread
from wtyd.studies import STUDIES, run_study
from wtyd.studies.cells import Cells
from wtyd.studies.methods import configure
from wtyd.studies.stopwatch import Stopwatch, settled


def square(number, diary):
    """Notes each call in the file `diary`, and stops at 3 while a file named stop lies beside that."""
    if number == 3 and Path(diary).with_name("stop").exists():
        raise KeyboardInterrupt
    with Path(diary).open("a") as file:
        file.write(str(number))
    return {"square": number**2}


def test_a_stopped_study_does_only_what_is_left(tmp_path):
    cells, diary = Cells(tmp_path / "cells"), tmp_path / "diary"

    def squares(*numbers):
        with one_thread():
            return [each["square"] for each in cells.map(square, [{"number": n, "diary": str(diary)} for n in numbers])]

    (tmp_path / "stop").touch()
    with pytest.raises(KeyboardInterrupt):
        squares(1, 2, 3, 4)
    (tmp_path / "stop").unlink()
    assert squares(1, 2, 3, 4) == [1, 4, 9, 16]
    assert squares(5, 2) == [25, 4]
    assert diary.read_text() == "12345"

    for path in cells.folder.iterdir():
        path.write_text('{"squa')
    assert squares(2) == [4]
    assert diary.read_text() == "123452"


def test_settings_hold_nothing_that_changes_between_runs():
    assert "out" not in configure("collapsed", 0)


def test_overrides_change_a_size():
    size = STUDIES["parameters"].sized("quick", ["datasets=7", "regimes=[mixed, regular]", "methods=paper"])
    assert (size.datasets, size.regimes, size.methods, size.customers) == (7, ("regular", "mixed"), ("paper",), 1000)


@pytest.mark.parametrize(
    ("name", "size", "override", "message"),
    [
        ("latent", "quick", "steps=1", "no study 'latent'. Choose from conjugate, parameters, latents"),
        ("latents", "huge", "steps=1", "no size 'huge'. Choose quick or full"),
        ("latents", "quick", "refits=10", "no setting 'refits'. Choose from customers, renewals"),
        ("latents", "full", "customers=5", "customers=5 must be a whole number of at least 100"),
        ("latents", "quick", "datasets", "must be a whole number of at least 1"),
        ("latents", "quick", "regimes=tidy", "regimes=tidy is not offered. Choose from regular, clumpy, mixed"),
    ],
)
def test_bad_input_lists_the_choices_and_writes_nothing(tmp_path, name, size, override, message):
    with pytest.raises(WtydError, match=message):
        run_study(name, tmp_path / "out", size, [override])
    assert not (tmp_path / "out").exists()


def test_the_stopwatch_leaves_out_measuring(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])

    def measure(_):
        now[0] += 100
        return {}

    watch = Stopwatch(measure, steps=())
    for step in (1, 2):
        now[0] += 1
        watch.read(None, step)
    assert watch.rows == [{"step": 1, "seconds": 1}, {"step": 2, "seconds": 2}]


def test_a_fit_has_settled_only_once_it_stays():
    rows = [{"bound": bound} for bound in (1, 5, 2, 4, 6)]
    assert settled(rows, "bound", 3) == {"bound": 4}
    assert settled(rows, "bound", 7) is None
