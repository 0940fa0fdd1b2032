"""docs/api.md names every call with its real arguments, and its examples run."""

import inspect
import re

import pages
import pytest
from examples import QUICK

import wtyd

TEXT = pages.page("api.md")
EXAMPLES = "\n".join(pages.blocks(TEXT, "python"))


def test_every_call_has_an_example_and_its_real_arguments():
    calls = {f"model.{name}": each for name, each in vars(wtyd.Model).items() if not name.startswith("_")}
    calls |= {f"wtyd.{name}": getattr(wtyd, name) for name in wtyd.__all__ if name.islower()}
    documented = dict(re.findall(r"`(\w+\.\w+)\((.*?)\)`", "".join(re.findall(r"^### .*", TEXT, re.M))))
    for name, call in calls.items():
        assert name in EXAMPLES
        arguments = inspect.signature(call).parameters if callable(call) else ()
        assert re.findall(r"\w+", documented.get(name, "")) == [a for a in arguments if a not in ("self", "data")], name


@pytest.mark.filterwarnings("ignore::wtyd.WtydWarning")
def test_the_examples_run(tmp_path, monkeypatch):
    fit, names = wtyd.fit, {}
    monkeypatch.setattr(wtyd, "fit", lambda *words, **settings: fit(*words, *QUICK, **settings))
    monkeypatch.chdir(tmp_path)
    exec(EXAMPLES, names)
    assert names["planned"].new_customers.sum() == pytest.approx(140)
    assert {file.name for file in tmp_path.iterdir()} == {"shop.safetensors", "report.html", "cohorts.png"}
