"""What users pass as a covariate keeps its meaning, in training and later."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from wtyd.data.covariates import Coding, describe_unseen
from wtyd.data.settings import LogSettings
from wtyd.data.store.prepare import open_store
from wtyd.errors import WtydError

AGES = pd.Series(np.arange(60) % 30 + 20)


def learned(values):
    log = pd.DataFrame({"customer_id": range(60), "date": "2024-01-01", "trait": values})
    with open_store(log, LogSettings(covariates=["trait"])) as store:
        return Coding.learn(store.block(0).covariates, ["trait"])


def coded(coding, values):
    table = pa.table({"trait": pa.Array.from_pandas(pd.Series(values))})
    return coding.encode(table, len(values)).tolist(), describe_unseen(coding.unseen(table))


@pytest.mark.parametrize("trained", [(True, False), (1, 0), ("yes", "no")])
def test_true_and_false_in_any_spelling(trained):
    coding = learned(np.where(AGES < 30, *trained))
    (member, other), warnings = coded(coding, trained)
    assert member != other and warnings == []
    for spelling in ([True, False], [1, 0], ["True", "false"]):
        assert coded(coding, spelling) == ([member, other], [])


def test_the_effect_of_a_number_with_two_values_is_from_one_to_the_other():
    coding = learned((AGES < 30).astype(int))
    ((_, change, step),) = coding.columns
    (member,), (other,) = coded(coding, [1, 0])[0]
    assert (change, step) == ("trait 1 rather than 0", pytest.approx(member - other))


def test_bands_are_categories_under_their_own_names():
    coding = learned(pd.cut(AGES, [18, 35, 60]))
    assert coding.covariates[0].levels == ["(18, 35]", "(35, 60]"]
    assert coded(coding, pd.cut([20, 50], [18.0, 35.0, 60.0])) == (coded(coding, ["(18, 35]", "(35, 60]"])[0], [])


@pytest.mark.parametrize("word", ["unknown", "keine Angabe"])
def test_a_word_among_numbers_is_an_unknown_number(word):
    coding = learned(AGES.astype(str).mask(AGES.index < 4, word))
    assert coding == learned(AGES.mask(AGES.index < 4))
    values, warnings = coded(coding, ["25", word])
    assert values == coded(coding, [25, None])[0]
    assert warnings == [f"The covariate trait is a number, so these words count as unknown: {word}."]
    with pytest.raises(WtydError, match=r"is '65\+' here"):
        coded(coding, ["65+"])


def test_a_covariate_that_changes_between_orders_is_counted():
    log = pd.DataFrame({"customer_id": [1, 1, 2, 2], "date": ["2024-01-01", "2024-02-01"] * 2, "via": [*"abaa"]})
    with open_store(log.assign(land="NL"), LogSettings(covariates=["via", "land"])) as store:
        assert store.reading["changing"] == {"via": 1}
