"""Run a study by name, and write and print what it found."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from wtyd.atomic import atomic_path
from wtyd.errors import WtydError
from wtyd.studies import ablation, bounds, conjugate, donors, latents, parameters, speed
from wtyd.studies.cells import Cells
from wtyd.training.run.folder import check_writable

STUDIES = {
    "conjugate": conjugate.STUDY,
    "parameters": parameters.STUDY,
    "latents": latents.STUDY,
    "speed": speed.STUDY,
    "ablation": ablation.STUDY,
    "bounds": bounds.STUDY,
    "donors": donors.STUDY,
}


def run_study(name: str, out: Path, size: str = "quick", overrides: Sequence[str] = ()) -> dict[str, Any]:
    """Write NAME.csv, NAME.png and results.json to `out`, and return what results.json holds."""
    if name not in STUDIES:
        raise WtydError(f"There is no study {name!r}. Choose from {', '.join(STUDIES)}.")
    study, out = STUDIES[name], Path(out)
    settings = study.sized(size, overrides)
    check_writable(out)
    outcome = study.run(settings, Cells(out / "cells"))

    results = _strict(
        {"study": name, "size": size, "settings": asdict(settings), "ours": outcome.ours, "paper": outcome.paper}
    )
    with atomic_path(out / f"{name}.csv") as scratch:
        outcome.table.to_csv(scratch, index=False)
    with atomic_path(out / f"{name}.png") as scratch:
        outcome.figure.savefig(scratch, dpi=120)
    with atomic_path(out / "results.json") as scratch:
        scratch.write_text(json.dumps(results, indent=2, allow_nan=False) + "\n")
    print(outcome.table.to_string(index=False, na_rep="-", float_format="{:.4g}".format))
    print(f"The results are in {out}.")
    return results


def _strict(value: Any) -> Any:
    """As JSON reads it back, with null for a figure that this size does not measure."""
    if isinstance(value, dict):
        return {key: _strict(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(inner) for inner in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
