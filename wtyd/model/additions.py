"""What the additions to the paper's model have in common: a few bounded values with a normal prior."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn


class Addition(nn.Module):
    """V values, which start at their prior mean. `precision` [V, V] is the prior's; one each if not given."""

    centre: Tensor
    low: Tensor
    high: Tensor
    precision: Tensor

    def __init__(self, declared: Sequence[tuple[float, float, float]], precision: Tensor | None = None) -> None:
        """`declared` holds each value's start and bounds."""
        super().__init__()
        centre, low, high = torch.tensor(declared, dtype=torch.float64).T
        self.values = nn.Parameter(centre.clone())
        precision = torch.eye(len(centre), dtype=torch.float64) if precision is None else precision
        for name, buffer in {"centre": centre, "low": low, "high": high, "precision": precision}.items():
            self.register_buffer(name, buffer.clone(), persistent=False)
