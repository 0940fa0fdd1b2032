"""Reads the code out of the manual's pages, so that tests can run it as it is written."""

import re

from examples import ROOT


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def section(text, heading):
    """From `heading` to the next heading of the second level."""
    return text.partition(f"\n## {heading}\n")[2].partition("\n## ")[0]


def blocks(text, language):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def files(text):
    """The blocks that follow a line such as "`my_laws.py`:", by that name."""
    return dict(re.findall(r"^`([\w/.]+)`:\n\n```\w+\n(.*?)```", text, re.DOTALL | re.MULTILINE))
