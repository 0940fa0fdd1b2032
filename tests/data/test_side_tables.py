"""Plans and summary tables: a column that is not understood is named."""

import numpy as np
import pandas as pd
import pytest

from wtyd.data.settings import LogSettings
from wtyd.data.tables.opportunities import open_rfm
from wtyd.data.tables.plan import read_plan
from wtyd.data.window import Window
from wtyd.errors import WtydError

NEW_YEARS_EVE = Window(20088.0, 20088.0)  # 2024-12-31
NO_DATES = {"cutoff": None, "end": None}


@pytest.fixture
def plan(tmp_path):
    def read(text):
        (tmp_path / "plan.csv").write_text(text)
        found = read_plan(tmp_path / "plan.csv", NEW_YEARS_EVE, 90)
        return found.between(np.array([0, 90]))[0].item(), " ".join(found.warnings)

    return read


def test_a_plans_last_days_are_read_under_any_usual_name(plan):
    for header in ("start_date,end_date,new_customers", "From,To,Customers", "Plan 2025\nperiodStart,periodEnd,n"):
        assert plan(f"{header}\n2025-01-01,2025-03-10,700\n2025-03-11,2025-03-31,200\n") == (900, "")
    with pytest.raises(WtydError, match="'close' holds dates"):
        plan("start,close,new_customers\n2025-01-01,2025-03-10,700\n2025-03-11,2025-03-31,200\n")


def test_thousands_in_a_plan_are_never_read_as_decimals(plan):
    with pytest.raises(WtydError, match=r"has 2\.500 as new_customers for 2025Q1\. That could hold thousands"):
        plan("quarter;new_customers\n2025Q1;2.500\n")
    assert (
        plan("quarter;new_customers\n2025Q1;2.500,0\n") == plan("quarter;new_customers\n2025Q1;2 500\n") == (2500, "")
    )


def test_a_plans_other_columns_are_named(plan):
    assert "Took the plan's 'ad_spend'" in plan("quarter,ad_spend\n2025Q1,9000\n")[1]
    count, said = plan("quarter,ad_spend,signups\n2025Q1,9000,40\n")
    assert count == 40 and "Ignored 'ad_spend'" in said


def summaries():
    random = np.random.default_rng(3)
    age, repeats = random.integers(50, 700, 120), random.integers(4, size=120)
    return pd.DataFrame({"frequency": repeats, "recency": np.where(repeats, age // 2, 0), "T": age})


def opened(table, record=None):
    return open_rfm(table, LogSettings(), 1.0, False, NO_DATES, record)


def test_a_marketers_summary_table_is_refused():
    table = summaries()
    assert opened(table).warnings == []
    with pytest.raises(WtydError, match="count all orders and the time since the last"):
        opened(table.assign(frequency=table.frequency + 1, recency=table["T"] - table.recency))


def test_missing_one_time_buyers_are_noticed():
    assert "one-time buyers are missing" in opened(summaries().query("frequency > 0")).warnings[0]


def test_a_summary_tables_other_columns_are_weights_or_named():
    for name in ("n_custs", "Number of donors", "count"):
        assert opened(summaries().assign(**{name: 5})).reading["customers"] == 600
    found = opened(summaries().assign(f_x=5, frequency_holdout=1))
    assert found.reading["customers"] == 120 and "Ignored 'f_x' in" in found.warnings[0]


def test_the_unit_of_a_summary_table_is_told_and_doubted():
    table, record = summaries(), {"reading": {"oldest": 700}}
    assert "times to be in days" in " ".join(opened(table, record).notes)
    in_weeks = table.assign(recency=table.recency / 7, T=table["T"] / 7)
    assert "the model's was 700" in opened(in_weeks, record).warnings[0]


def test_years_that_cut_through_an_appeal_get_a_warning():
    days = ["2021-12-20", "2022-12-05", "2023-12-22", "2024-12-10"]
    gifts = pd.DataFrame({"customer_id": 1, "date": days})
    cut, whole = (
        open_rfm(gifts, LogSettings(period="1y", observed_until=end), 365.25, True, NO_DATES)
        for end in (None, "2024-12-31")
    )
    assert "data.observed_until=2024-12-31" in cut.warnings[0] and cut.rfm.frequency < 3
    assert (whole.warnings, whole.rfm.frequency) == ([], 3)
