"""Simulated gifts in the FEC's bulk format, for trying the donor pipeline without the real files."""

import os
import zipfile
from contextlib import ExitStack
from typing import IO

import numpy as np
import pandas as pd
import pyarrow as pa

from wtyd.atomic import atomic_path
from wtyd.data.reader.fec import CONDUITS, FIELDS, NO_PARTY
from wtyd.errors import WtydError

_RECIPIENT = "C00000000"
_CHUNK_ROWS = 200_000


def write_fec(
    path: str | os.PathLike[str], gifts: pd.DataFrame | pa.Table, *, duplicated: float = 0.5, seed: int = 0
) -> None:
    """Write `donor` (a number), `date`, `amount`, `party` (DEM, REP or NONE) and `state`; zipped for a .zip.

    A party's gifts are reported by its conduit, and a share `duplicated` of them by the recipient too.
    """
    frame = gifts.to_pandas() if isinstance(gifts, pa.Table) else gifts
    if unknown := set(frame["party"].unique()) - {*CONDUITS, NO_PARTY}:
        raise WtydError(f"There is no party {unknown.pop()!r}. Give DEM, REP or NONE.")
    random = np.random.default_rng(seed)
    with atomic_path(path) as scratch, ExitStack() as stack:
        file: IO[bytes] = stack.enter_context(scratch.open("wb"))
        if scratch.suffix == ".zip":
            archive = stack.enter_context(zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1))
            file = stack.enter_context(archive.open("itcont.txt", "w", force_zip64=True))
        for start in range(0, len(frame), _CHUNK_ROWS):
            chunk = frame.iloc[start : start + _CHUNK_ROWS]
            file.write(_lines(chunk, random.random(len(chunk)) < duplicated).encode("latin-1"))


def _lines(gifts: pd.DataFrame, twice: np.ndarray) -> str:
    days, distinct = pd.factorize(pd.to_datetime(gifts["date"]).dt.normalize())
    dates = distinct.strftime("%m%d%Y").to_numpy()[days]
    lines = []
    for donor, date, amount, party, state, again in zip(
        gifts["donor"], dates, gifts["amount"], gifts["party"], gifts["state"], twice, strict=True
    ):
        row = dict.fromkeys(FIELDS, "") | {
            "AMNDT_IND": "N",
            "ENTITY_TP": "IND",
            "NAME": f"DONOR, N{donor:04d}",
            "STATE": state,
            "ZIP_CODE": f"{donor % 100_000:05d}",
            "TRANSACTION_DT": date,
            "TRANSACTION_AMT": f"{amount:.2f}".removesuffix(".00"),
        }
        if conduit := CONDUITS.get(party):
            reports = [(conduit, "24T", _RECIPIENT), (_RECIPIENT, "15E", conduit)][: 2 if again else 1]
        else:
            reports = [(_RECIPIENT, "15", "")]
        for row["CMTE_ID"], row["TRANSACTION_TP"], row["OTHER_ID"] in reports:
            lines.append("|".join(row.values()) + "\n")
    return "".join(lines)
