"""The quick numerical building blocks, each beside the plain way to the same answer."""

import numpy as np
import pytest
import torch

from wtyd.numerics.distinct import distinct_rows
from wtyd.numerics.row_sums import pick_rows, sum_rows
from wtyd.numerics.tables import LOWEST_OCTAVE, octave_knot, octave_place


@pytest.mark.parametrize(("size", "entries"), [(3, 200), (300, 200), (70_000, 50), (4, 0)])
def test_row_sums_and_their_gradients_are_those_of_a_dense_product(size, entries):
    torch.manual_seed(0)
    table, weights = torch.randn(size, 5, requires_grad=True), torch.randn(entries, requires_grad=True)
    rows, readers = torch.randint(size, (entries,)), torch.randint(1, 8, (entries,)).sort().values
    dense = torch.zeros(9, size).index_put((readers, rows), weights, accumulate=True) @ table
    found, slope = sum_rows(table, rows, torch.searchsorted(readers, torch.arange(9)), weights), torch.randn(9, 5)
    np.testing.assert_allclose(found.detach(), dense.detach(), atol=1e-4)
    for own, expected in zip(
        *(torch.autograd.grad(each, [table, weights], slope) for each in (found, dense)), strict=True
    ):
        np.testing.assert_allclose(own, expected, atol=1e-4)


def test_picked_rows_have_the_gradient_of_brackets():
    table, rows, slope = torch.randn(6, 3, requires_grad=True), torch.tensor([4, 0, 4, 2]), torch.randn(4, 3)
    found, expected = (torch.autograd.grad(each, table, slope)[0] for each in (pick_rows(table, rows), table[rows]))
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("steps", [1, 3, 64])
def test_the_knots_around_a_length_give_it_back_with_a_slope_of_one(steps):
    lengths = torch.from_numpy(np.append(np.exp(np.random.default_rng(0).uniform(-5, 20, 500)), [0.5, 1, 1.5, 1024]))
    below, share = octave_place(lengths.requires_grad_(), steps)
    assert ((share >= 0) & (share < 1)).all()
    found = torch.lerp(octave_knot(below, steps), octave_knot(below + 1, steps), share)
    np.testing.assert_allclose(found.detach(), lengths.detach(), rtol=1e-13)
    np.testing.assert_allclose(torch.autograd.grad(found.sum(), lengths)[0], 1, rtol=1e-12)
    assert octave_knot(octave_place(torch.zeros(1), steps)[0], steps).item() == 2.0**LOWEST_OCTAVE


@pytest.mark.parametrize("count", [0, 1, 2000])
def test_distinct_rows_are_numpys(count):
    table = np.random.default_rng(0).integers([-20_000, -3, 5], [-19_990, 3, 9], (count, 3))
    examples, place = distinct_rows(*table.T)
    assert len(examples) == len(np.unique(table, axis=0))
    np.testing.assert_array_equal(table[examples][place], table)
