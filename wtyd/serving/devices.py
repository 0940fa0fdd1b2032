"""Where a fitted model computes."""

from typing import TypeAlias

import torch

from wtyd.errors import WtydError
from wtyd.predict.fitted import Fitted

Device: TypeAlias = str | torch.device | None


def on_device(fitted: Fitted, device: Device) -> Fitted:
    """A copy on `device`; the model itself if it is there already, or if none is named."""
    if device is None:
        return fitted
    try:
        probe = torch.ones(1, dtype=torch.float64).to("cuda" if device == "gpu" else device)
        probe.cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:  # each backend has its own
        offered = ", ".join(["cpu", *(f"cuda:{index}" for index in range(torch.cuda.device_count()))])
        raise WtydError(f"device={device} is not on this machine, or has no float64. Use {offered}.") from error
    if probe.device == fitted.device:
        return fitted
    return fitted.to(probe.device)
