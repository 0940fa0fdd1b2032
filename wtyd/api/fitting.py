"""The two ways to get a model."""

import os
import warnings
from typing import Any

from wtyd.data.reader.sources import is_spark_frame
from wtyd.environment import environment_restored
from wtyd.errors import WtydError, warn
from wtyd.saving import model_file
from wtyd.serving.devices import Device, on_device
from wtyd.serving.model import Model
from wtyd.serving.scored_base import Orders


def fit(orders: Orders, *overrides: str, **settings: Any) -> Model:
    """Fit a model to an order log or a summary table.

    Args:
        orders: A DataFrame, an Arrow table, a path, a database's URL with `table` or `query`, or a list of them.
            Of a Spark DataFrame, a sample of whole customers is fitted.
        *overrides: Settings as `wtyd train` takes them, such as `"encoder=gru"`.
        **settings: The same as keywords: a nested or dotted key, a `data.` key by itself, or a part. A part is the
            name of an option, a class, or an object.

    Example:
        >>> model = wtyd.fit(orders, "encoder=gru", "data.cutoff=1997-09-30")
        >>> model = wtyd.fit(orders, renewal=LogLogistic(), cutoff="1997-09-30", trainer={"max_steps": 800})
    """
    with environment_restored():
        with warnings.catch_warnings():  # some dependencies add filters as they load
            from wtyd.training.config import compose, flatten, preflight
            from wtyd.training.config.unheeded import Request
            from wtyd.training.ranks import cluster
            from wtyd.training.run import stages

        asked = compose(overrides, {"path": None} | settings)
        config = preflight.checked(asked)
        if config["trainer"]["strategy"] == "ddp":
            raise WtydError("trainer=ddp would run this whole script again on each rank. Use trainer=ddp_spawn.")
        if config["trainer"]["strategy"] == "ddp_spawn":
            cluster.end_if_unguarded()
        if config["logger"]["name"] == "wandb":
            raise WtydError("wtyd.fit keeps no logs. For logger=wandb use `wtyd train`.")

        typed = [*(word.partition("=")[0] for word in overrides), *dict(flatten(settings))]
        of_the_sample: list[str] = []
        if is_spark_frame(orders):
            from wtyd.data.spark.sample import sampled

            orders, of_the_sample = sampled(orders, preflight.log_settings(config), config["seed"])
        fitted, sentences = stages.fit(orders, config, Request(asked, typed, from_python=True))
    if of_the_sample:
        fitted = fitted.with_record(warnings=[*of_the_sample, *fitted.record.warnings])
    warn([*of_the_sample, *sentences])
    return Model(fitted)


def load(path: str | os.PathLike[str], *, trust: bool = False, device: Device = None) -> Model:
    """Open a saved model.

    Args:
        path: A model file, or the folder of a run.
        trust: Allows parts from outside wtyd, whose code is then imported.
        device: Where the model computes, such as `"cuda:1"`. By default it is the CPU.

    Example:
        >>> model = wtyd.load("runs/shop", device="cuda")
    """
    return Model(on_device(model_file.load(path, trust=trust), device))
