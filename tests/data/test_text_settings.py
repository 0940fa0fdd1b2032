"""Names, paths and values on the command line reach the config as they were typed."""

from pathlib import Path

import pytest

from wtyd.training.config import compose
from wtyd.training.config.text_settings import for_hydra


@pytest.mark.parametrize(
    ("word", "value"),
    [
        ("out=1.10", "1.10"),
        ("out=2024_12_24", "2024_12_24"),
        (r"out=\\nas\share\run", r"\\nas\share\run"),
        ("out=C:\\runs\\", "C:\\runs\\"),
        ("out=~/grid", str(Path.home()) + "/grid"),
        ("out='a, b'", "a, b"),
        ("out=O'Neil (été)", "O'Neil (été)"),
        ("data.path=[a.csv,1e3]", ["a.csv", "1e3"]),
        ("data.drop={sku:1.10,état:[annulé,007]}", [["sku", "1.10"], ["état", ["annulé", "007"]]]),
        ("data.keep=[ville:Orléans,code:]", ["ville:Orléans", "code:"]),
        ("data.keep=null", None),
        ("data.customer_column=N° client", "N° client"),
        ("data.covariates=âge,2024", ["âge", "2024"]),
        ("data.date_format=%d %b, %Y", "%d %b, %Y"),
        ("logger.tags=baseline", ["baseline"]),
        ("logger.group=2024", "2024"),
        ("seed=7", 7),
    ],
)
def test_a_value_is_kept_as_typed(word, value):
    found = compose(["logger=wandb", for_hydra(word, multirun=False)])
    for key in word.partition("=")[0].split("."):
        found = found[key]
    assert found == value


def test_commas_still_part_the_values_of_a_sweep():
    assert for_hydra("data.covariates=[a,b],[]", multirun=True) == "data.covariates=['a','b'],[]"
    assert for_hydra("data.sheet=1.10,2", multirun=True) == "data.sheet='1.10','2'"
