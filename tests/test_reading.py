"""What a user gives keeps its meaning all the way through training, saving and scoring."""

import io
import sys

import pandas as pd
import pytest
from examples import QUICK

import wtyd
from wtyd.cli import main

PLAIN_MODEL = (*QUICK, "lapses=false", "season=false", "correction=false")
SALES = pd.DataFrame({"start": ["2019-06-03", "2023-01-02"], "event": "sale"})


@pytest.fixture(scope="module")
def log():
    orders = wtyd.simulate(400, length="2y", seed=5)
    first = ~orders.duplicated("customer_id")
    return orders.assign(member=orders.customer_id % 2 == 0, via=first.map({True: "shop", False: "web"}))


@pytest.fixture(scope="module")
def saved(log, tmp_path_factory):
    """Trained on dates with the day first, and loaded from its file."""
    export, path = log.assign(date=log.date.dt.strftime("%d/%m/%Y")), tmp_path_factory.mktemp("model") / "model"
    with pytest.warns(wtyd.WtydWarning, match="Ignored 'owner' in the calendar"):
        wtyd.fit(export, *PLAIN_MODEL, covariates=["member"], calendar=SALES.assign(owner="sales")).save(path)
    return wtyd.load(path)


@pytest.mark.filterwarnings("ignore:The log ends on")
def test_a_saved_model_reads_a_few_rows_as_it_read_its_log(saved):
    few = pd.DataFrame({"customer_id": 1, "date": ["01/02/2020", "03/04/2020"], "amount": 20.0, "member": True})
    spelled_out = few.assign(date=["2020-02-01", "2020-04-03"])
    assert saved.predict(few, as_of="2020-12-30").equals(saved.predict(spelled_out, as_of="2020-12-30"))


def test_booleans_are_the_categories_of_training(saved, recwarn):
    given, spelled = (saved.predict_new(pd.DataFrame({"member": each})) for each in ([True, False], ["true", "false"]))
    assert given.expected_purchases.tolist() == spelled.expected_purchases.tolist()
    assert given.expected_purchases.nunique() == 2 and not recwarn


def test_scoring_warns_of_what_would_mislead(saved, log):
    with pytest.warns(wtyd.WtydWarning, match="histories seem to be cut short"):
        saved.predict(log[log.date >= "2020-11-15"], "30d")
    with pytest.warns(wtyd.WtydWarning, match="'via' changes from order to order"):
        saved.forecast(log, "30d", by="total", split="via")
    with pytest.warns(wtyd.WtydWarning, match="Ignored 'reach' in the calendar"):
        saved.predict(log, "30d", calendar=SALES.assign(reach=2))
    with pytest.warns(wtyd.WtydWarning, match="Took the plan's 'budget'"):
        saved.forecast(log, "30d", by="total", new_customers=pd.DataFrame({"year": [2020, 2021], "budget": 500}))


def test_a_summary_table_in_another_unit_gets_a_warning(log):
    days = (log.date - log.date.max()).dt.days.groupby(log.customer_id)
    table = pd.DataFrame({"frequency": days.nunique() - 1, "recency": days.max() - days.min(), "T": -days.min()})
    model = wtyd.fit(table, *QUICK, experiment="bg_nbd", time_unit="day")
    with pytest.warns(wtyd.WtydWarning, match="times to be in days"):
        model.predict(table.assign(recency=table.recency / 7, T=table["T"] / 7))


def test_prepare_keeps_values_as_typed_and_prints_any_name(tmp_path, monkeypatch):
    rows = "Клиент,date,sku\n1,2024-01-01,1.10\n2,2024-01-02,1.1\n3,2024-01-02,1.1\n"
    (tmp_path / "log.csv").write_text(rows, encoding="utf-8")
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
    paths = [str(tmp_path / name) for name in ("log.csv", "store.parquet")]
    main(["prepare", *paths, "data.customer_column=Клиент", "data.drop={sku:1.10}"])
    assert b"holds 2 customers" in console.buffer.getvalue()


def test_a_fit_names_the_word_that_it_took_for_an_unknown_number(log):
    ages = (20 + log.customer_id % 50).astype(str).mask(log.customer_id % 80 == 0, "withheld")
    with pytest.warns(wtyd.WtydWarning, match="count as unknown: withheld"):
        wtyd.fit(log.assign(age=ages), *QUICK, experiment="pareto_nbd", covariates=["age"])
