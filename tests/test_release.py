"""What each release offered still holds: its names, its settings, and the answers of the models that it saved.

fixtures/README.md says how the files were made.
"""

import importlib
import inspect
import json
from dataclasses import dataclass, replace
from functools import cache
from io import StringIO
from operator import attrgetter
from pathlib import Path

import pandas as pd
import pytest
from examples import QUICK, train

import wtyd
from wtyd.cli import main
from wtyd.report.figures import CATALOGUE
from wtyd.training.config import compose

pytestmark = pytest.mark.filterwarnings("ignore::wtyd.WtydWarning")

FIXTURES = Path(__file__).parent / "fixtures"
RELEASES = sorted(FIXTURES.glob("release-*"))
INTERFACES = {release.name: json.loads((release / "interface.json").read_text()) for release in RELEASES}
AS_OF = "2020-12-31"
each_interface = pytest.mark.parametrize("interface", INTERFACES.values(), ids=INTERFACES.keys())


def flatten(value, prefix=""):
    """Nested dicts and lists as one dict, with keys such as `backtests.0.actual`."""
    if not (value and isinstance(value, dict | list)):
        return {prefix.removesuffix("."): value}
    children = value.items() if isinstance(value, dict) else enumerate(value)
    return {key: leaf for name, child in children for key, leaf in flatten(child, f"{prefix}{name}.").items()}


def missing_keys(keys, nested):
    """A key that has become a group of keys is still there."""
    present = flatten(nested)
    return [key for key in keys if not any(each == key or each.startswith(f"{key}.") for each in present)]


# Saved models


@dataclass(frozen=True)
class Saved:
    """A model file of a release, with one answer that it gave then."""

    path: Path
    answer: pd.DataFrame

    @property
    def model(self):
        return load(self.path)

    @property
    def orders(self):
        return self.path.with_name("table.csv" if self.path.stem.endswith("-table") else "orders.csv")

    @property
    def as_of(self):
        """A table of frequency and recency has no dates."""
        return None if self.orders.name == "table.csv" else AS_OF

    def without(self, corrected):
        """Without the columns whose names match `corrected`, since the release had them wrong."""
        return replace(self, answer=self.answer.loc[:, ~self.answer.columns.str.fullmatch(corrected)])

    def assert_same(self, new):
        """`new` is a table, or a dict that counts as one row. It may have gained columns."""
        new = pd.DataFrame([flatten(new)]) if isinstance(new, dict) else new.reset_index(drop=True)
        new, old = new[self.answer.columns], self.answer
        if "next_purchase" in old.select_dtypes("datetime") and (periods := self.model._fitted.periods):
            # In whole periods it moved with the horizon, and is now that of a year's for all of them.
            wait, moved = old["next_purchase"] - pd.Timestamp(AS_OF), new["next_purchase"] - old["next_purchase"]
            assert (moved.abs().dt.days <= 0.1 * wait.dt.days + periods.days + 1).all()
            new, old = (each.drop(columns="next_purchase") for each in (new, old))
        if "next_purchase" in old.select_dtypes("datetime"):  # a median on the edge of two days rounds by the processor
            assert (new["next_purchase"] - old["next_purchase"]).abs().max() <= pd.Timedelta(days=1)
            assert (new["next_purchase"] != old["next_purchase"]).sum() <= 1
            new, old = (each.drop(columns="next_purchase") for each in (new, old))
        pd.testing.assert_frame_equal(new, old, check_dtype=False, rtol=1e-4, atol=1e-7)


load = cache(wtyd.load)


def each_answer(kind):
    """Run a test for every model that has rows in a release's answers/`kind`.csv."""
    cases = {}
    for path in sorted(FIXTURES.glob(f"release-*/answers/{kind}.csv")):
        release = path.parents[1]
        for name, rows in pd.read_csv(path, dtype=str).groupby("model"):
            own_cells = rows.drop(columns="model").dropna(axis="columns", how="all")
            cases[f"{release.name}-{name}"] = Saved(release / f"{name}.safetensors", typed(own_cells))
    assert cases, f"No release has answers of the kind {kind}."
    return pytest.mark.parametrize("saved", cases.values(), ids=cases.keys())


def typed(cells):
    """Text as numbers and dates. Models differ here: `next_purchase` is a date for a log and a number for a table."""
    dated = [name for name in cells if cells[name].str.match(r"\d{4}-\d\d-\d\d").any()]
    return pd.read_csv(StringIO(cells.to_csv(index=False)), parse_dates=dated)


@each_answer("predict")
def test_saved_models_predict_as_they_did(saved):
    saved.assert_same(saved.model.predict(saved.orders, "26w", saved.as_of))


@each_answer("predict_unlimited")
def test_saved_models_give_their_old_unlimited_values(saved):
    some = pd.read_csv(saved.orders).query("customer_id <= 12 or customer_id == 60")
    saved.assert_same(saved.model.predict(some, "26w", saved.as_of, unlimited=True, margin=0.4))


def assert_same_forecast(saved, new):
    """Release 0.2 gave a total another value for each choice of periods, and intervals unlike its own summary's.

    So sums that depend on prices or on new customers may move by 1%. The intervals that differed are now the
    summary's, which predict/test_totals.py checks: those of revenue, and all those of a model with no backtests.
    """
    moved = ["total_purchases", "total_revenue"] + (["revenue"] if "prices" in (saved.model.spend or {}) else [])
    for name in saved.answer.columns.intersection(moved):
        assert new[name].to_numpy() == pytest.approx(saved.answer[name].to_numpy(), rel=0.01)
    backtested = saved.model._fitted.record.model_error is not None
    intervals = "(revenue|total_.*|new_customers)_(low|high)" if backtested else ".*_(low|high)"
    saved.without("|".join([*moved, intervals])).assert_same(new)


@each_answer("forecast")
def test_saved_models_forecast_as_they_did(saved):
    assert_same_forecast(saved, saved.model.forecast(saved.orders, "1y", saved.as_of, by="quarter"))


@each_answer("forecast_new_customers")
def test_saved_models_forecast_the_whole_business_as_they_did(saved):
    assert_same_forecast(saved, saved.model.forecast(saved.orders, "1y", saved.as_of, by="quarter", new_customers=True))


@each_answer("evaluate")
def test_saved_models_evaluate_as_they_did(saved):
    if saved.path.stem == "monthly":  # release 0.2 held its forecast of purchase months against purchase days
        saved = saved.without("actual|mae|rmse|coverage|naive_.*")
    saved.assert_same(saved.model.evaluate(saved.orders, AS_OF, "2021-06-30"))


@each_answer("alive_over_time")
def test_saved_models_trace_p_alive_as_they_did(saved):
    habitual, subscriber = 26, 60
    days = pd.concat([saved.model.alive_over_time(saved.orders, each, AS_OF) for each in (habitual, subscriber)])
    saved.assert_same(days[days.index % 15 == 0])


@each_answer("predict_new")
def test_saved_models_expect_the_same_of_new_customers(saved):
    newcomers = pd.DataFrame({"channel": ["web", "store"], "age": [30, 60]})
    saved.assert_same(saved.model.predict_new(newcomers, "1y"))


@each_answer("parameter_intervals")
def test_saved_models_keep_their_parameter_intervals(saved):
    saved.assert_same(saved.model.parameter_intervals().reset_index(names="parameter"))


@each_answer("parameters")
def test_saved_models_keep_their_parameters(saved):
    saved.assert_same(saved.model.parameters)


@each_answer("effects")
def test_saved_models_keep_their_effects(saved):
    saved.assert_same(saved.model.effects())


@each_answer("spend")
def test_saved_models_keep_their_spend(saved):
    saved.assert_same(saved.model.spend)


@pytest.mark.parametrize("store", sorted(FIXTURES.glob("release-*/store.parquet")), ids=lambda path: path.parent.name)
def test_a_saved_store_scores_as_its_log_does(store):
    model = load(store.with_name("every-addition.safetensors"))  # which reads amounts and covariates too
    from_log = model.predict(store.with_name("orders.csv"), "26w", AS_OF)
    pd.testing.assert_frame_equal(model.predict(store, "26w", AS_OF), from_log)


# Names


@each_interface
def test_calls_take_their_old_arguments_in_their_old_order(interface):
    for name, old in interface["calls"].items():
        module, path = name.split(":")
        found = attrgetter(path)(importlib.import_module(module))
        if old is not None:
            new = inspect.signature(found).parameters
            positional = [each for each in new if new[each].kind == inspect.Parameter.POSITIONAL_OR_KEYWORD]
            assert [each for each in new if each in old] == old, name
            assert positional[: len(set(positional) & set(old))] == [each for each in old if each in positional], name
            added = [new[each] for each in new if each not in old]
            assert all(each.default is not each.empty or "VAR" in each.kind.name for each in added), name


@cache
def config_of(option):
    return compose(option.split(), {"path": None})


@each_interface
def test_every_option_keeps_its_keys(interface):
    for option, keys in interface["keys"].items():
        assert not missing_keys(keys, config_of(option)), option


@each_interface
def test_commands_keep_their_flags(interface, capsys):
    for command in interface["flags"].keys() - {"train"}:
        with pytest.raises(SystemExit):
            main([command, "--help"])
        offered = capsys.readouterr().out.replace(",", " ").split()
        assert set(interface["flags"][command]) <= set(offered), command


@each_interface
def test_figures_keep_their_names(interface):
    assert set(interface["figures"]) <= CATALOGUE.keys()


# The results of a new run


def results_of_a_log(out):
    orders = wtyd.simulate(300, length="2y", seed=3)
    orders.to_csv(out / "orders.csv", index=False)
    summary = train(out / "orders.csv", out, "data.cutoff=2020-06-30", *QUICK)
    model = wtyd.load(out)
    return summary, {
        "customers": pd.read_parquet(out / "customers.parquet"),
        "predict": model.predict(orders.query("customer_id < 10"), renewal_theory=True),
        "forecast": model.forecast(orders),
        "forecast_by_cohort": model.forecast(orders, by="total", split="cohort:year"),
        "forecast_by_customer": model.forecast(orders.query("customer_id < 10"), by="total", split="customer"),
        "predict_new": model.predict_new(),
        "alive_over_time": model.alive_over_time(orders, 1),
        "evaluate": model.evaluate(orders, "2020-06-30"),
        "parameter_intervals": model.parameter_intervals(),
    }


def results_with_additions(out):
    additions = [f"{name}=true" for name in ("lapses", "dormancy", "season", "anniversary", "correction")]
    rough = ("data.period=4w", "newton.steps=1", "parameter_intervals.method=none", *QUICK)
    summary = train(FIXTURES / "release-0.2" / "orders.csv", out, "unlimited=true", *additions, *rough)
    return summary, {"customers": pd.read_parquet(out / "customers.parquet")}


def results_of_a_table(out):
    table = FIXTURES / "release-0.2" / "table.csv"
    summary = train(table, out, "experiment=bg_nbd", "data.time_unit=week", *QUICK)
    model = wtyd.load(out)
    return summary, {
        "customers": pd.read_parquet(out / "customers.parquet"),
        "forecast": model.forecast(table),
        "predict_new": model.predict_new(),
        "parameter_intervals": model.parameter_intervals(),
    }


def results_of_the_bg_bb(out):
    orders = FIXTURES / "release-0.2" / "orders.csv"
    summary = train(orders, out, "experiment=bg_bb", "data.period=3mo", f"data.cutoff={AS_OF}")
    model = wtyd.load(out)
    return summary, {
        "customers": pd.read_parquet(out / "customers.parquet"),
        "forecast": model.forecast(orders),
        "predict_new": model.predict_new(),
        "evaluate": model.evaluate(orders, AS_OF),
        "parameter_intervals": model.parameter_intervals(),
    }


RUNS = {
    "log": results_of_a_log,
    "additions": results_with_additions,
    "table": results_of_a_table,
    "bg_bb": results_of_the_bg_bb,
}


@pytest.mark.parametrize("run", RUNS)
def test_results_keep_their_keys_and_columns(run, tmp_path):
    """One run serves every release, since it is the slow part."""
    summary, tables = RUNS[run](tmp_path)
    promised = {release: interface for release, interface in INTERFACES.items() if run in interface["summary"]}
    assert promised
    for release, interface in promised.items():
        assert not missing_keys(interface["summary"][run], summary), release
        for name, old in interface["columns"][run].items():
            assert [column for column in tables[name] if column in old] == old, (release, name)
