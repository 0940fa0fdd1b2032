"""From the store to training batches."""

import itertools

import pandas as pd
import pytest
import torch
from torch.utils.data import DataLoader

from wtyd.data.base import LogBase
from wtyd.data.batches import Batches, Epochs, Source
from wtyd.data.customers import read_customers
from wtyd.data.histories import Histories
from wtyd.data.sampling import Folds
from wtyd.data.settings import LogSettings
from wtyd.data.store import layout
from wtyd.data.store.prepare import open_store
from wtyd.data.window import Window


@pytest.fixture
def source(monkeypatch):
    """60 customers in blocks of 7 and folds of 20. Customer i has one gap of i + 1 days."""
    monkeypatch.setattr(layout, "BLOCK_CUSTOMERS", 7)
    days = [(i, day) for i in range(60) for day in (0, i + 1)]
    settings = LogSettings(time_unit="1d")
    with open_store(pd.DataFrame(days, columns=["customer_id", "date"]), settings) as store:
        folds = Folds.of(LogBase(store, Window.of(store, settings)), size=20)
        yield Source(folds.read(0).histories(), folds)


def gaps(batches, count):
    return [batch.histories.gaps.int().tolist() for batch in itertools.islice(batches, count)]


def test_an_epoch_streams_every_customer_once_in_a_new_order(source):
    seen = sum(gaps(Batches(source, 5, seed=0), 24), [])  # noqa: RUF017
    assert source.sizes == [20, 20, 20]
    assert sorted(seen[:60]) == sorted(seen[60:]) == list(range(1, 61))
    assert seen[:60] != seen[60:]


def test_a_fold_ends_with_a_short_batch_that_weighs_less(source):
    epoch = list(Epochs(Batches(source, 8, seed=0), workers=0))
    assert [(batch.size, batch.weight) for batch in epoch] == [(8, 1), (8, 1), (4, 0.5)] * 3
    assert sorted(gap for own in gaps(epoch, 9) for gap in own) == list(range(1, 61))


def test_ranks_workers_and_resuming_all_see_the_same_batches(source):
    expected = gaps(Batches(source, 5, seed=0), 14)
    shares = [gaps(Batches(source, 5, seed=0, rank=rank, ranks=2), 14) for rank in range(2)]
    assert shares == [[batch[rank::2] for batch in expected] for rank in range(2)]
    assert gaps(Batches(source, 5, seed=0, start=6), 8) == expected[6:]
    assert gaps(DataLoader(Batches(source, 5, seed=0), batch_size=None, num_workers=2), 14) == expected


@pytest.mark.parametrize(("sample", "held"), [(20, 10), ("all", 30)])
def test_a_cold_start_holds_its_share_out_of_every_fold(source, sample, held):
    folds = source.folds.withholding(0.5, seed=0, of_everyone=sample == "all")
    by_fold, by_block, held_out = (
        sorted(gap for part in parts for gap in part.histories().gaps.tolist())
        for parts in (map(folds.read, range(3)), folds.blocks(), folds.blocks(withheld=True))
    )
    assert len(held_out) == held
    assert by_fold == by_block == sorted(set(range(1, 61)) - set(held_out))


def test_chunks_weigh_histories_by_their_length_and_pad_no_one():
    histories = Histories.of([[1.0], [1.0] * 50_000, [], [2.0], [1.0]], [5, 50_000, 5, 5, 5])
    chunks = histories.chunks(2)
    assert torch.cat(chunks).tolist() == [0, 1, 2, 3, 4]
    assert all(len(chunk) <= 2 and chunk[1:].ne(1).all() for chunk in chunks)  # the huge one starts a new chunk
    assert sum(len(histories[chunk].gaps) for chunk in chunks) == 50_003
    assert histories[torch.tensor([3, 2, 0])].gaps.tolist() == [2, 1]
    distinct, place = histories.distinct()
    assert (len(distinct), place.tolist()) == (4, [0, 1, 2, 3, 0])


@pytest.mark.parametrize(("period", "frequency", "total_time"), [("1d", 1, 1.0), (None, 2, 1.5), ("1w", 0, 1.0)])
def test_purchases_on_the_cutoff_are_training_data(period, frequency, total_time):
    dates = ["2024-01-01 12:00", "2024-01-02 09:00", "2024-01-02 23:00", "2024-01-03 00:00", "2024-01-20 10:00"]
    settings = LogSettings(period=period)
    with open_store(pd.DataFrame({"customer_id": 1, "date": pd.to_datetime(dates)}), settings) as store:
        (customers,) = read_customers(store, Window.of(store, settings, "2024-01-02", "2024-01-19"))
    past = customers.histories()
    assert (past.frequency.item(), past.total_time.item()) == pytest.approx((frequency, total_time))
    assert customers.tally(held_out=True).tolist() == [1]
