"""What a checkpoint holds beside the weights, so that `AmortizedInference.load_from_checkpoint` can open it."""

import json
from typing import Any

from wtyd.data.tables.events import Span
from wtyd.predict.fitted import Fitted
from wtyd.saving import model_file


def hyperparameters(fitted: Fitted, events: list[Span] | None) -> dict[str, Any]:
    """The module's constructor arguments. They are plain data, since `torch.load` refuses anything else."""
    return {"description": json.loads(json.dumps(model_file.describe(fitted) | {"events": events}))}
