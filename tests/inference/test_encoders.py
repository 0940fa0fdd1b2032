import numpy as np
import pandas as pd
import pytest
import torch
from examples import AWKWARD, ORDINARY, network_of

from wtyd.data.histories import Histories
from wtyd.inference.encoders.order import order_features

EVERYONE = Histories.concatenate([ORDINARY, Histories.of(*zip(*AWKWARD.values(), strict=True))])
each_encoder = pytest.mark.parametrize("encoder", ["mlp", "gru", "transformer"])


def encoder_of(name):
    network = network_of(f"encoder={name}")
    network.start_from(EVERYONE)
    torch.nn.init.normal_(network.encoder.head[-1].weight, generator=torch.Generator().manual_seed(0))
    return lambda histories: network.encode(histories).code.detach()


@each_encoder
def test_a_customers_code_depends_on_no_one_else(encoder):
    encode = encoder_of(encoder)
    together = encode(EVERYONE)
    alone = torch.cat([encode(EVERYONE[torch.tensor([i])]) for i in range(len(EVERYONE))], 1)
    assert together.isfinite().all()
    torch.testing.assert_close(alone, together, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("encoder", ["gru", "transformer"])
def test_sequence_encoders_read_the_gaps_themselves(encoder):
    # The same count, sum, and mean and variance of logs; only the order across segments differs.
    codes = encoder_of(encoder)(Histories.of([[1.0, 9.0] * 32, [1.0] * 32 + [9.0] * 32], [400, 400]))
    assert (codes[:, 0] - codes[:, 1]).abs().max() > 1e-3


def test_the_encoder_sees_the_effect_of_covariates():
    network = network_of("prior=loglinear", covariates=1)
    torch.nn.init.ones_(network.population.prior.weight)
    torch.nn.init.ones_(network.encoder.head[-1].weight)
    twins = Histories(**(vars(ORDINARY[torch.tensor([3, 3])]) | {"covariates": torch.tensor([[0.0], [1.0]]).double()}))
    code = network.encode(twins).code
    assert not torch.allclose(code[:, 0], code[:, 1])


def test_the_summaries_of_order_are_those_of_each_customer_alone():
    rng, gap = np.random.default_rng(0), 10.0
    gaps = [rng.integers(1, 40, count).astype(float) for count in (3, 0, 1, 12, 2, 0)]
    amounts = [rng.choice([0, np.nan, 5, 20, 90], len(each) + 1) for each in gaps]
    histories = Histories.of(gaps, [each.sum() + 4 for each in gaps]).with_amounts(
        torch.tensor([each[0] for each in amounts]), torch.from_numpy(np.concatenate([each[1:] for each in amounts]))
    )
    for found, own, paid in zip(order_features(histories, torch.tensor(gap)), gaps, amounts, strict=True):
        mean_gap, total_time = (own.sum() + gap / 4) / (len(own) + 0.25), own.sum() + 4
        ago, logs = total_time - own.cumsum(), pd.Series(np.log(np.where(paid > 0, paid, np.nan)))
        expected = [
            *(np.log((own[-n:].sum() / mean_gap + 0.25) / (len(own[-n:]) + 0.25)) for n in (1, 3, 8)),
            *(np.log(((ago < share * total_time).sum() + 0.5) / (share * len(own) + 0.5)) for share in (0.5, 0.25)),
            *(np.log1p((ago < multiple * gap).sum()) for multiple in (0.5, 2, 8, 32)),
            (logs - logs.mean())[1:].tail(3).sum() / 3,
        ]
        np.testing.assert_allclose(found, expected, atol=1e-5)
