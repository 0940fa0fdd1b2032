"""Weighted sums of a table's rows: `embedding_bag`, with a gradient that is five times as quick on a CPU."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag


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
        slope, edges = slopes[0].contiguous(), torch.cat([starts, starts.new_full((1,), len(rows))])
        by_table = _transposed_product(slope, rows, edges, weights, len(table)) if ctx.needs_input_grad[0] else None
        by_weights = _sampled_product(slope, rows, edges, table) if ctx.needs_input_grad[3] else None
        return by_table, None, None, by_weights


def _transposed_product(slope: Tensor, rows: Tensor, edges: Tensor, weights: Tensor | None, size: int) -> Tensor:
    """[K, N] for each row of the table, the weighted sum of the `slope` [B, N] of the sums that read it."""
    small_rows = rows.numpy().astype(np.min_scalar_type(size))  # which NumPy sorts by radix
    order = torch.from_numpy(np.argsort(small_rows, kind="stable"))
    readers = torch.repeat_interleave(edges.diff(), output_size=len(rows)).index_select(0, order)
    counts, weights = torch.bincount(rows, minlength=size), None if weights is None else weights.index_select(0, order)
    return embedding_bag(readers, slope, counts.cumsum(0) - counts, mode="sum", per_sample_weights=weights)


def _sampled_product(slope: Tensor, rows: Tensor, edges: Tensor, table: Tensor) -> Tensor:
    """[E] the dot product of each row that was read with the `slope` [B, N] of its sum."""
    shape, zeros = (len(slope), len(table)), slope.new_zeros(len(rows))
    pattern = torch.sparse_csr_tensor(edges, rows, zeros, shape, check_invariants=False)
    return torch.sparse.sampled_addmm(pattern, slope, table.T, beta=0).values()


# Torch says once in a process that its sparse matrices are in beta. A thread could not hide that safely.
with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    torch.eye(1, device="cpu").to_sparse_csr()
