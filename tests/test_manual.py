"""The manual's links lead somewhere, and its tables agree with the code."""

import re

import pages
import pytest
from examples import ROOT

from wtyd.training.config import compose, preflight
from wtyd.training.config.additions import ADDITIONS

PAGES = [*ROOT.glob("*.md"), *(ROOT / "docs").glob("*.md")]


def prose(file):
    return re.sub(r"```.*?```", "", file.read_text(encoding="utf-8"), flags=re.DOTALL)


def anchors(file):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", prose(file), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(file):
    """The file and the anchor of each relative link."""
    for link in re.findall(r"\]\((?!https?:)([^)]*)\)", prose(file)):
        path, _, anchor = link.partition("#")
        yield (file.parent / path).resolve() if path else file, anchor


@pytest.mark.parametrize("file", sorted(PAGES), ids=lambda file: file.name)
def test_every_link_and_anchor_resolves(file):
    broken = [
        f"{target.name}#{anchor}"
        for target, anchor in links(file)
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]
    assert not broken


def test_every_page_that_the_code_mentions_exists():
    files = [*ROOT.glob("wtyd/**/*.py"), *ROOT.glob("conf/**/*.yaml")]
    mentioned = {name for file in files for name in re.findall(r"docs/\w+\.md", file.read_text(encoding="utf-8"))}
    assert mentioned and not {name for name in mentioned if not (ROOT / name).exists()}


def test_every_source_file_that_the_manual_names_exists():
    named = {name for file in PAGES for name in re.findall(r"`(?:python )?(\w+/[\w/]+\.py)\b", prose(file))}
    assert named and not {name for name in named if not ((ROOT / name).exists() or (ROOT / "wtyd" / name).exists())}


def test_the_table_of_parts_lists_every_option_with_the_default_first():
    rows = re.findall(r"^\| `(\w+)` \|.*?\|(.*?)\|", pages.section(pages.page("settings.md"), "Parts"), re.MULTILINE)
    listed = {group: re.findall(r"`(\w+)`", options) for group, options in rows}
    defaults = dict(re.findall(r"^  - (\w+): (?!null)(\w+)", (ROOT / "conf/config.yaml").read_text(), re.MULTILINE))
    assert {group: options[0] for group, options in listed.items()} == defaults
    for group, options in listed.items():
        assert set(options) == {file.stem for file in (ROOT / "conf" / group).glob("*.yaml")}, group


@pytest.mark.parametrize(
    ("words", "periodic", "additions", "posterior"),
    [
        ("season=true", True, {True, "auto"}, "exact"),
        ("renewal=gamma season=true", True, {True, False}, "exact"),
        ("renewal=gamma head=linear", True, {True, False}, "exact"),
        ("experiment=pareto_nbd additions=auto", True, {"auto"}, "exact"),
        ("experiment=pareto_nbd whole_periods=true", True, {False}, "exact"),
        ("experiment=paper", False, {False}, "variational"),
        ("objective=elbo posterior=exact", False, {False}, "exact"),
        ("newton.enabled=false", False, {False}, "exact"),
        ("whole_periods=false", False, {False}, "exact"),
        ("lifetime=mbg encoder=gru", True, {"auto"}, "exact"),
        ("heterogeneity=lognormal", True, {"auto", False}, "exact"),
        ("renewal=gamma heterogeneity=schedules", True, {True, False}, "exact"),
        ("experiment=wtyd data.ended_column=left", True, {False}, "exact"),
    ],
)
def test_settings_pick_the_engine_that_the_table_of_engines_says(words, periodic, additions, posterior):
    config = preflight.checked(compose(words.split()))
    assert (config["whole_periods"], config["posterior"]) == (periodic, posterior)
    assert {config[name] for name in ADDITIONS} == additions
