"""The LightningModule as researchers use it, under a Trainer of their own."""

import copy
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from wtyd.data.datamodule import Block, HistoryDataModule
from wtyd.errors import WtydError, warn
from wtyd.evaluation.holdout import Holdout, Outcome
from wtyd.inference.amortized import AmortizedModel
from wtyd.inference.parallel import ProcessGroup, one_thread
from wtyd.parts import Config
from wtyd.predict.customers.answers import answer_table
from wtyd.predict.customers.scoring import score
from wtyd.predict.fitted import Fitted
from wtyd.predict.value import for_value
from wtyd.saving import model_file
from wtyd.serving.model import Model
from wtyd.training.algorithm import VariationalEM
from wtyd.training.checkpoints import hyperparameters
from wtyd.training.config import compose, flatten, preflight
from wtyd.training.config.composition import shareable
from wtyd.training.estimation.refinement import refine
from wtyd.training.preparation import Prepared

# The settings of `wtyd train` that a module cannot obey, and who does their job in its place.
_ELSEWHERE = {
    "the Trainer": ("trainer", "logger", "checkpoint_every", "early_stopping", "out"),
    "HistoryDataModule.from_orders": ("batch_size", "workers"),
}


class AmortizedInference(VariationalEM):
    """The paper's Algorithm 1 as a LightningModule. Make one with `from_settings`, and feed it a `HistoryDataModule`.

    `Trainer.fit` trains the encoder and the population. `Trainer.test` and `Trainer.predict` use them as they then
    are, in continuous time. `to_model` adds what `wtyd.fit` does next: the Newton steps and the additions.

    Example:
        >>> data = wtyd.HistoryDataModule.from_orders(orders, cutoff="2024-06-30")
        >>> module = wtyd.AmortizedInference.from_settings(data, "encoder=gru")
        >>> Trainer(max_epochs=3).fit(module, data)
        >>> module.to_model().predict(orders)
    """

    def __init__(
        self,
        network: AmortizedModel | None = None,
        config: Config | None = None,
        rng: np.random.Generator | None = None,
        description: Mapping[str, Any] | None = None,
    ) -> None:
        """Give a `network` and its `config`, or the `description` that a checkpoint keeps of them."""
        if network is not None and config is not None:
            description = description or hyperparameters(Fitted(network, shareable(config)), None)["description"]
        elif description is None:
            raise WtydError("Make the module with AmortizedInference.from_settings, or load it from a checkpoint.")
        else:
            described = model_file.build(dict(description), trust=True)
            network, config = described.renewal_engine.network, described.config
        super().__init__(network, config, rng)
        self.save_hyperparameters({"description": description}, logger=False)
        self._data: HistoryDataModule | None = None

    @classmethod
    def from_settings(cls, data: HistoryDataModule, *overrides: str, **settings: Any) -> "AmortizedInference":
        """An untrained module that is scaled to the data.

        Args:
            data: From `HistoryDataModule.from_orders`, which has settled how the log is read.
            *overrides: Settings as `wtyd train` takes them, such as `"objective=elbo"`.
            **settings: The same as keywords. A part may be the name of an option, a class or an object.

        Example:
            >>> module = wtyd.AmortizedInference.from_settings(data, "objective=elbo", encoder=MyEncoder)
        """
        config = compose(overrides, {"path": None} | settings)
        _check_settings(
            config, data, [*(word.lstrip("+").partition("=")[0] for word in overrides), *dict(flatten(settings))]
        )
        reading = compose((), {f"data.{key}": value for key, value in data.settings.items()} | {"path": None})["data"]
        config = preflight.checked(config | {"data": reading, "batch_size": data.batch_size, "workers": data.workers})
        prepared = Prepared.from_data(data.orders, config)
        module = cls(
            prepared.fitted.renewal_engine.network, config, **hyperparameters(prepared.fitted, prepared.events)
        )
        module._data = data
        return module

    def to_model(self, data: HistoryDataModule | None = None) -> Model:
        """The `wtyd.Model` that `wtyd.fit` would give after these gradient steps. The module is left as it is.

        Args:
            data: The customers for the Newton steps, the backtests and the parameters' intervals. By default they are
                those that the module was made for, or that a Trainer last gave it. A checkpoint holds no customers.

        Example:
            >>> model = wtyd.AmortizedInference.load_from_checkpoint(path).to_model(data)
        """
        data, fitted = data or self._data, self._as_trained(copy.deepcopy(self.network).eval())
        if data is None:
            if fitted.takes_newton_steps or self.config["whole_periods"]:
                warn(["This model has had no Newton steps and no additions, which need the log. Call to_model(data)."])
            return Model(fitted.with_record(**self.training_record(None, None)))
        self._check_coding(data)
        fitted = fitted.with_record(**self.training_record(data.source.first, data.validation))
        with one_thread() as cores:
            processes = ProcessGroup(device=str(fitted.device), cores=cores)
            fitted = refine(fitted, data.orders, self.hparams["description"]["events"], processes)
        warn(fitted.record.warnings)
        return Model(fitted)

    def setup(self, stage: str) -> None:
        if isinstance(data := self.trainer.datamodule, HistoryDataModule):  # type: ignore[attr-defined]
            if stage in ("fit", "validate"):
                self._check_coding(data)
            self._data = data

    def on_test_start(self) -> None:
        self._holdout = Holdout()

    def test_step(self, batch: Block, batch_idx: int) -> None:
        with self._scoring() as fitted:
            customers, processes = (
                batch.customers,
                ProcessGroup(self.global_rank, self.trainer.world_size, str(self.device)),
            )
            past, options = customers.histories(fitted.coding), fitted.forecast_options()
            self._holdout.update(Outcome.of(fitted, customers, past, options, processes))

    def on_test_epoch_end(self) -> None:
        """Logs the holdout figures of `Model.evaluate`, under `test/`."""
        figures = {name: value for name, value in self._holdout.compute().items() if name != "variance"}
        self.log_dict({f"test/{name}": torch.tensor(value, dtype=torch.float64) for name, value in figures.items()})

    def predict_step(self, batch: Block, batch_idx: int) -> pd.DataFrame | None:
        """The rows of `Model.predict` for this rank's share of a block of customers, as of the cutoff."""
        mine = np.arange(len(batch.customers)) % self.trainer.world_size == self.global_rank
        if not mine.any():
            return None
        with self._scoring() as fitted:
            customers = batch.customers[mine]
            histories = customers.histories(fitted.coding)
            options = for_value(fitted, fitted.forecast_options(customers.window.holdout))
            return answer_table(fitted, customers, histories, score(fitted, histories, options), options).to_pandas()

    @contextmanager
    def _scoring(self) -> Iterator[Fitted]:
        # Quadrature nodes are cached, and those made in inference mode could not be used in training.
        with torch.inference_mode(False), torch.no_grad(), self.network.full_precision():
            yield self._as_trained(self.network)

    def _as_trained(self, network: AmortizedModel) -> Fitted:
        return replace(model_file.assemble(self.hparams["description"], network), config=shareable(self.config))

    def _check_coding(self, data: HistoryDataModule) -> None:
        """Batches carry their covariates coded, so the data must code them as the module's own did."""
        own, given = self.hparams["description"]["coding"], data.source.coding
        if own and given is not None and json.loads(json.dumps(given.to_plain())) != own:
            raise WtydError(
                "These data have other covariates than the module was made for. Make it with from_settings."
            )


def _check_settings(config: Config, data: HistoryDataModule, named: list[str]) -> None:
    """`named` are the keys that the user set."""
    if not isinstance(data, HistoryDataModule):
        raise WtydError("from_settings takes a HistoryDataModule first. Make one with HistoryDataModule.from_orders.")
    if config.get("bg_bb"):
        raise WtydError("experiment=bg_bb has no encoder and no gradient steps. Fit it with wtyd.fit.")
    if config["cold_start"]["fraction"]:
        raise WtydError("cold_start.fraction keeps customers out of the data. Use wtyd.fit or `wtyd train` for it.")
    for key in named:
        name = key.removeprefix("data.")
        if name in config["data"] and name not in config and config["data"][name] != data.settings.get(name):
            raise WtydError(f"data.{name} says how the log is read. Give it to HistoryDataModule.from_orders.")
        for owner, groups in _ELSEWHERE.items():
            if key.partition(".")[0] in groups:
                warn([f"{key} has no effect on a module that you train yourself. That is a job of {owner}."])
