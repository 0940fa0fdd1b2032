import json
import pickle
import re

import numpy as np
import pandas as pd
import pytest
import torch
from examples import QUICK, ROOT, UNFINISHED, log_of
from safetensors import safe_open
from safetensors.torch import load_file, save_file
from torch.nn.functional import logsigmoid

import wtyd
from wtyd.model import Renewal
from wtyd.saving import model_file

FIXTURES = ROOT / "tests" / "fixtures"


@pytest.fixture
def saved(model, tmp_path):
    model.save(tmp_path / "model.safetensors")
    return tmp_path / "model.safetensors"


def rewrite(path, **changes):
    """Change the metadata as someone would who knew the format, so that the checksum still holds."""
    with safe_open(path, "pt") as file:
        metadata = file.metadata()
    metadata |= {key: change(metadata[key]) for key, change in changes.items()}
    summed = {key: text for key, text in metadata.items() if key not in ("checksum", "format_version")}
    save_file(load_file(path), path, metadata | {"checksum": model_file._checksum(load_file(path), summed)})


def test_a_version_1_file_opens_and_forecasts_as_it_did():
    model, expected = wtyd.load(FIXTURES / "model-v1.safetensors"), json.loads((FIXTURES / "model-v1.json").read_text())
    orders = log_of({"a": ([30, 40], 100), "b": ([], 0)}).assign(amount=25.0, channel="web")
    assert model.parameters == pytest.approx(expected["parameters"])
    found = model.predict(orders)[list(expected["customers"])]
    pd.testing.assert_frame_equal(found, pd.DataFrame(expected["customers"]), rtol=0.01, atol=1e-3)
    assert len(model.effects()) == 6
    assert list(model.spend) == ["p", "q", "gamma", "mean"]


@pytest.mark.filterwarnings("ignore::wtyd.WtydWarning")
def test_version_2_files_open_and_forecast_as_they_did():
    """One has lapses, a season, a calendar, a correction, a covariate and every addition to spend."""
    model, expected = wtyd.load(FIXTURES / "model-v2.safetensors"), json.loads((FIXTURES / "model-v2.json").read_text())
    orders = log_of({"a": ([30, 40], 100), "b": ([], 0), "c": ([], 300)}, end="2022-01-31")
    assert model.parameters == pytest.approx(expected["parameters"])
    found = model.predict(orders.assign(amount=[25.0, 60, 0, 12, 90], channel="web"), "26w", "2022-01-31")
    pd.testing.assert_frame_equal(found[list(expected["customers"])], pd.DataFrame(expected["customers"]), rtol=5e-3)

    donor = pd.DataFrame({"frequency": [6], "recency": [6], "periods": [6]})
    found = wtyd.load(FIXTURES / "model-v2-bg-bb.safetensors").predict(donor, "5y")
    assert found.expected_purchases[0] == pytest.approx(3.75, abs=0.005)


@pytest.mark.filterwarnings("ignore::wtyd.WtydWarning")
@pytest.mark.parametrize("version", [3, 4])
def test_a_later_versions_file_opens_and_forecasts_as_it_did(version):
    """Each has lapses, schedules, known cancellations, a trend over cohorts, a covariate and a neural head."""
    model = wtyd.load(FIXTURES / f"model-v{version}.safetensors")
    expected = json.loads((FIXTURES / f"model-v{version}.json").read_text())
    orders = log_of({"a": ([30, 40], 100), "b": ([], 0), "monthly": ([31, 30, 31, 30], 140)}, end="2020-12-19")
    assert model.parameters == pytest.approx(expected["parameters"])
    found = model.predict(orders.assign(amount=25.0, channel="web", left=pd.NaT), "26w", "2020-12-19")
    pd.testing.assert_frame_equal(found[list(expected["customers"])], pd.DataFrame(expected["customers"]), rtol=5e-3)


def test_the_file_neither_grows_with_the_data_nor_names_it(tmp_path):
    for customers in (200, 4000):
        orders = wtyd.simulate(customers)
        orders.assign(customer_id="secret" + orders.customer_id.astype(str)).to_csv(tmp_path / "secret.csv")
        wtyd.fit(tmp_path / "secret.csv", *QUICK).save(tmp_path / f"{customers}")
    small, large = (tmp_path / "200").read_bytes(), (tmp_path / "4000").read_bytes()
    assert abs(len(large) - len(small)) < 500
    assert b"secret" not in large


@pytest.mark.parametrize("damage", [lambda b: b[:-9], lambda b: b[:-9] + bytes([b[-9] ^ 1]) + b[-8:], lambda b: b""])
def test_a_damaged_file_is_refused(saved, damage):
    saved.write_bytes(damage(saved.read_bytes()))
    with pytest.raises(wtyd.WtydError, match="damaged"):
        wtyd.load(saved)


def test_a_newer_format_is_refused(saved):
    rewrite(saved, format_version=lambda _: str(model_file.FORMAT_VERSION + 1))
    with pytest.raises(wtyd.WtydError, match="Upgrade wtyd"):
        wtyd.load(saved)


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ("collections.Counter", "--trust"),
        ("wtyd.model.renewal.laws.torch.nn.Module", "--trust"),
        ("wtyd.model.renewal", "subclass"),
    ],
)
def test_loading_builds_nothing_but_wtyds_own_parts(saved, target, message):
    rewrite(saved, config=lambda text: text.replace('"wtyd.model.Weibull"', f'"{target}"'))
    with pytest.raises(wtyd.WtydError, match=message):
        wtyd.load(saved)


@pytest.mark.parametrize(
    ("key", "pattern", "absurd"),
    [
        ("config", r'"hidden": \[64, 64\]', '"hidden": [900000, 900000]'),
        ("config", r'"powers": 25', '"powers": 4000000000'),
        ("config", r'"draws": 16', '"draws": 4000000000'),
        ("config", r'"margin": 1.0', '"margin": NaN'),
        ("spend", r'"p": [^,]+', '"p": 1e999'),
        ("structure", r'"span": [^,]+', '"span": 1e12'),
        ("structure", r'"days": [^,]+', '"days": 0'),
    ],
)
def test_absurd_numbers_are_refused_even_under_a_true_checksum(saved, key, pattern, absurd, monkeypatch):
    rewrite(saved, **{key: lambda text: re.sub(pattern, absurd, text)})
    monkeypatch.setattr(model_file, "build", lambda *_, **__: pytest.fail("It was built."))
    with pytest.raises(wtyd.WtydError, match="damaged"):
        wtyd.load(saved)


@pytest.mark.filterwarnings("ignore::wtyd.WtydWarning")
def test_the_file_names_no_kept_or_dropped_value_and_still_applies_them(tmp_path):
    orders = wtyd.simulate(80, length="2y")
    orders["via"] = np.where(orders.customer_id % 4, "Secret-web", "staff")
    orders["customer_id"] = "secret" + orders.customer_id.astype(str)
    model = wtyd.fit(orders, *UNFINISHED, "data.drop=customer_id:SECRET7|secret9", keep={"via": "secret-web"})
    model.save(tmp_path / "first")
    wtyd.load(tmp_path / "first").save(tmp_path / "second")
    assert b"secret" not in (tmp_path / "first").read_bytes().lower()

    orders.to_csv(tmp_path / "log.csv", index=False)
    scored = wtyd.load(tmp_path / "second").predict(tmp_path / "log.csv").customer_id
    assert set(scored) == set(orders.customer_id[orders.via != "staff"]) - {"secret7", "secret9"}
    assert len(wtyd.load(tmp_path / "second").predict(orders, keep=None, drop=None)) == 80


class FittedLogLogistic(Renewal):
    """A law with a fitted weight, as docs/extending.md builds one."""

    def __init__(self, regularity="customer"):
        super().__init__(regularity)
        self.weights = torch.nn.ParameterDict({"log_factor": torch.zeros((), dtype=torch.float64)})

    def standardize(self, log_x, k):
        shape = 2 + k * self.weights["log_factor"].exp()
        return shape, shape * (log_x + torch.log(torch.pi / shape / torch.sin(torch.pi / shape)))

    def log_density(self, log_x, k):
        shape, z = self.standardize(log_x, k)
        return shape.log() - log_x + logsigmoid(z) + logsigmoid(-z)

    def log_survival(self, log_x, k):
        return logsigmoid(-self.standardize(log_x, k)[1])


@pytest.mark.filterwarnings("ignore::wtyd.WtydWarning")
def test_a_model_with_a_users_fitted_law_can_be_pickled_after_it_has_scored():
    orders = wtyd.simulate(40, length="2y")
    model = wtyd.fit(orders, *UNFINISHED, "compilation.enabled=false", renewal=FittedLogLogistic())
    expected = model.predict(orders, "4w")
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(model)).predict(orders, "4w"), expected)
