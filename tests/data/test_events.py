"""The calendar of events, in both layouts and gone wrong."""

import pandas as pd
import pytest

from wtyd import WtydError
from wtyd.data.reading import Reading
from wtyd.data.settings import LogSettings
from wtyd.data.tables.events import read_events, updated

DAY = float(pd.Timestamp("2020-03-14").value // 86_400_000_000_000)


def read(tmp_path, text):
    (path := tmp_path / "calendar.csv").write_text(text)
    return read_events(path, LogSettings())


def test_both_layouts_give_the_same_spans(tmp_path):
    spans = [["closed", DAY + 2, DAY + 2, 1.0], ["sale", DAY, DAY + 1, 1.0]]
    assert read(tmp_path, "Start;End;Event\n14/03/2020;15/03/2020;sale\n16/03/2020;;closed\n") == spans
    daily = pd.DataFrame(
        {"date": pd.date_range("2020-03-14", periods=3), "sale": [1, 1, 0], "closed": [False, False, True]}
    )
    assert [span for span in read_events(daily, LogSettings()) if span[3]] == spans


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("start,event\n2020-03-14,sale\nsoon,sale\n", "'soon'"),
        ("start,end,event\n2020-03-14,2020-03-01,sale\n", "Row 1 .* ends before it starts"),
        ("start,event\n2020-03-14,sale\n,sale\n", "Row 2 .* no date"),
        ("start,event\n2020-03-14,sale\n2020-03-15,\n", "Row 2 .* no event"),
        ("date,sale\n2020-03-14,lots\n", "'sale' holds more than numbers"),
        ("when,what\n2020-03-14,sale\n", "no dated rows"),
    ],
)
def test_a_bad_calendar_gets_one_line(tmp_path, text, cause):
    with pytest.raises(WtydError, match=cause):
        read(tmp_path, text)


def test_a_newer_calendar_replaces_the_old_from_its_first_day():
    old = [["sale", 0, 3, 1], ["sale", 8, 12, 1], ["sale", 20, 22, 1]]
    assert updated(old, [["fair", 10, 11, 1]]) == [["sale", 0, 3, 1], ["sale", 8, 9, 1], ["fair", 10, 11, 1]]


@pytest.mark.parametrize(
    "text",
    [
        "holiday,ds,lower_window,upper_window\nsale,2020-03-18,-4,2\n",
        "start,finish,event\n2020-03-14,2020-03-20,sale\n",
        "First day;Last day;Event;\n2020-03-14;2020-03-20;sale;\n;;;\n",
        "date,duration_days,event\n2020-03-14,7,sale\n",
        "week_ending,sale\n2020-03-13,0\n2020-03-20,1\n2020-03-27,0\n",
        "date,sale\n2020-03-07,0\n2020-03-14,1\n2020-03-21,0\n",
    ],
)
def test_ways_to_say_how_long_an_event_lasts(tmp_path, text):
    assert [span for span in read(tmp_path, text) if span[3]] == [["sale", DAY, DAY + 6, 1.0]]


def test_a_column_of_a_calendar_is_never_ignored_in_silence(tmp_path):
    table, reading = pd.DataFrame({"start": ["2020-03-14"], "event": "sale", "reach": 3}), Reading()
    assert read_events(table, LogSettings(), reading) == [["sale", DAY, DAY, 1.0]]
    assert "Ignored 'reach'" in reading.cautions[0]
    with pytest.raises(WtydError, match="'wrap' holds dates"):
        read_events(table.assign(wrap="2020-03-20"), LogSettings())
    with pytest.raises(WtydError, match="301 columns"):
        read(tmp_path, "date," + ",".join(f"sale{number}" for number in range(300)) + "\n2020-03-14" + ",1" * 300)
