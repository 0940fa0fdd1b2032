"""Weighted sums of a table's rows: `embedding_bag`, with a gradient that is five times as quick on a CPU."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad


def sum_rows(table: Tensor, rows: Tensor, starts: Tensor, weights: Tensor | None = None) -> Tensor:
    """[B, N] the sums of `table` [K, N] at the `rows` [E], times any `weights` [E]. Sum b begins at `starts[b]`."""
    is_felt = table.requires_grad or (weights is not None and weights.requires_grad)
    if is_felt and torch.is_grad_enabled() and table.is_cpu:
        return _RowSums.apply(table, rows, starts, weights)
    return embedding_bag(rows, table, starts, mode="sum", per_sample_weights=weights)


def pick_rows(table: Tensor, rows: Tensor) -> Tensor:
    """[B, N] `table[rows]`, with the same quick gradient."""
    if not table.requires_grad:
        return table.index_select(0, rows)
    return sum_rows(table, rows, torch.arange(len(rows), device=rows.device))


class _RowSums(torch.autograd.Function):
    """The sums are the product of a sparse matrix [B, K] and the table."""

    @staticmethod
    def forward(ctx: Any, table: Tensor, rows: Tensor, starts: Tensor, weights: Tensor | None) -> Tensor:
        table, weights = table.detach(), None if weights is None else weights.detach()
        ctx.save_for_backward(table, rows, starts, weights)
        return embedding_bag(rows, table, starts, mode="sum", per_sample_weights=weights)

    @staticmethod
    def backward(ctx: Any, *slopes: Tensor) -> tuple[Tensor | None, ...]:
        table, rows, starts, weights = ctx.saved_tensors
        slope, by_table, by_weights = slopes[0].contiguous(), None, None
        # The entries are sorted by row, and then by the sum that reads them. NumPy sorts so small a type by radix.
        order = torch.from_numpy(np.argsort(rows.numpy().astype(np.min_scalar_type(len(table))), kind="stable"))
        sizes = starts.diff(append=starts.new_full((1,), len(rows)))
        readers = torch.repeat_interleave(sizes, output_size=len(rows)).index_select(0, order)
        if ctx.needs_input_grad[0]:
            weights = None if weights is None else weights.index_select(0, order)
            firsts = _edges(rows, len(table))[:-1]
            by_table = embedding_bag(readers, slope, firsts, mode="sum", per_sample_weights=weights)
        if ctx.needs_input_grad[3]:
            products = _dot_products(table, rows.index_select(0, order), slope, readers)
            by_weights = torch.empty_like(products).index_copy_(0, order, products)
        return by_table, None, None, by_weights


def _dot_products(table: Tensor, rows: Tensor, slope: Tensor, readers: Tensor) -> Tensor:
    """[E] of `table[rows]` and `slope[readers]`, for pairs that are in order."""
    pairs, place = (rows * len(slope) + readers).unique_consecutive(return_inverse=True)
    different_rows, shape = pairs // len(slope), (len(table), len(slope))
    columns, zeros = pairs - different_rows * len(slope), slope.new_zeros(len(pairs))
    pattern = torch.sparse_csr_tensor(_edges(different_rows, len(table)), columns, zeros, shape, check_invariants=False)
    return torch.sparse.sampled_addmm(pattern, table, slope.T, beta=0).values().index_select(0, place)


def _edges(rows: Tensor, size: int) -> Tensor:
    """[size + 1] where each row's entries would begin and end, once sorted."""
    return pad(torch.bincount(rows, minlength=size).cumsum(0), (1, 0))


# Torch says once in a process that its sparse matrices are in beta. A thread could not hide that safely.
with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    torch.eye(1, device="cpu").to_sparse_csr()
