import warnings
from html.parser import HTMLParser

import pytest

import wtyd
from wtyd.report import write_report
from wtyd.serving.scored_base import open_scored

QUICK = ("trainer.max_steps=20", "compilation.steps=10", "early_stopping.enabled=false", "log_every=10")


class Page(HTMLParser):
    """A report as a browser would read it: its tags, its text, and the cells of each table that has an id."""

    def __init__(self, path):
        super().__init__()
        self.size, self.tags, self.tables = path.stat().st_size, [], {}
        self._words, self._table, self._in_cell = [], None, False
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join("".join(self._words).split())
        self.figures = [attributes["id"] for tag, attributes in self.tags if tag == "figure"]

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        if tag == "table":
            self._table = self.tables.setdefault(dict(attributes).get("id"), [])
        elif tag == "tr":
            self._table.append([])
        elif tag in ("td", "th"):
            self._table[-1].append("")
            self._in_cell = True

    def handle_endtag(self, tag):
        self._in_cell &= tag not in ("td", "th")

    def handle_data(self, data):
        self._words.append(data)
        if self._in_cell:
            self._table[-1][-1] += data


@pytest.fixture(scope="session")
def quick_fit():
    def fit(orders, *overrides, **settings):
        with warnings.catch_warnings(action="ignore", category=wtyd.WtydWarning):
            return wtyd.fit(orders, *QUICK, *overrides, **settings)

    return fit


@pytest.fixture(scope="session")
def summarize():
    def evaluation(model, orders, cutoff=None, horizon=None, calendar=None, **data):
        quiet = warnings.catch_warnings(action="ignore", category=wtyd.WtydWarning)
        with quiet, open_scored(model._fitted, orders, data, calendar, cutoff=cutoff) as log:
            return log.summarize(horizon)

    return evaluation


@pytest.fixture(scope="session")
def render(tmp_path_factory):
    def page(evaluation):
        path = tmp_path_factory.mktemp("report") / "report.html"
        with warnings.catch_warnings(action="error"):
            shared = write_report(evaluation, path)
        read = Page(path)
        read.shared, read.path = shared, path
        return read

    return page


@pytest.fixture(scope="session")
def shop():
    """Two years from 2019-01-01."""
    return wtyd.simulate(800, length="730d", seed=1)


@pytest.fixture(scope="session")
def shop_model(shop, quick_fit):
    return quick_fit(shop, "experiment=wtyd", "newton.steps=10", cutoff="2020-06-30")


@pytest.fixture(scope="session")
def shop_findings(shop, shop_model, summarize):
    return summarize(shop_model, shop, "2020-06-30")
