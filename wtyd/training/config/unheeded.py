"""Settings that a run cannot obey. It goes ahead, as scripts rely on that, and names each of them in a warning."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from wtyd.data.validation import FEWEST
from wtyd.parts import Config
from wtyd.predict.fitted import Fitted
from wtyd.training.config.additions import ADDITIONS, is_default_model
from wtyd.training.config.composition import OBJECT_PARTS, compose, flatten

_NOT_IN_BG_BB = (
    *(*OBJECT_PARTS, "additions", "whole_periods", *ADDITIONS, "initialization", "batch_size", "workers"),
    *("optimizer", "compilation", "early_stopping", "newton", "parameter_intervals", "log_every", "checkpoint_every"),
    "trainer",
)
_CHECKED_ELSEWHERE = (*OBJECT_PARTS, "data", "trainer", "bg_bb", "hydra")  # a key that they lack is refused


@dataclass(frozen=True)
class Request:
    """What the user asked for: the `config` before preflight, and the keys that they `typed`, with any leading `+`."""

    config: Config
    typed: Sequence[str] = ()
    from_python: bool = False

    def named(self, *groups: str) -> list[str]:
        """The typed keys that are one of these, or lie within one."""
        keys = dict.fromkeys(key.lstrip("+") for key in self.typed)
        return [key for key in keys if any(key == group or key.startswith(f"{group}.") for group in groups)]


def unheeded_settings(request: Request, config: Config, fitted: Fitted, has_purchase_dates: bool) -> list[str]:
    """A sentence for each. `config` is the one that `fitted` was trained with."""
    sentences = list(_overruled(request, config, has_purchase_dates))
    said: set[str] = set()
    for keys, reason in _without_effect(request, config, fitted):
        if keys := [key for key in keys if key not in said]:
            said.update(keys)
            sentences.append(f"{', '.join(keys)} {'has' if len(keys) == 1 else 'have'} no effect: {reason}")
    return sentences


def _overruled(request: Request, config: Config, has_purchase_dates: bool) -> Iterator[str]:
    asked = request.config
    if config.get("bg_bb") or not has_purchase_dates:
        return
    if config["whole_periods"]:
        overruled = {
            "posterior=variational": asked["posterior"] == "variational",
            "newton.enabled=false": not asked["newton"]["enabled"],
            "parameter_intervals.method=elbo": asked["parameter_intervals"]["method"] == "elbo",
        }
        if settings := [setting for setting, is_asked in overruled.items() if is_asked]:
            yield (
                f"{', '.join(settings)} could not be obeyed: a model with additions, or in whole periods, is always "
                "fitted by Newton steps and answers from its exact posterior. Remove the additions to keep the rest."
            )
    has_chosen = request.named("experiment", "additions", "whole_periods", *ADDITIONS)
    if not has_chosen and str(asked["data"]["period"]).lower() != "none" and not is_default_model(asked):
        with_default_law = {**asked, "renewal": {"name": "auto", "_target_": "wtyd.model.Weibull"}}
        if is_default_model(with_default_law):
            yield (
                "Naming a renewal law leaves out the additions that the default would try, such as lapses and a "
                "season. Set additions=auto to try them, or additions=none to say that you want none."
            )


def _without_effect(request: Request, config: Config, fitted: Fitted) -> Iterator[tuple[list[str], str]]:
    """Typed keys, and why they change nothing."""
    named, values = request.named, dict(flatten(request.config))

    def settings_of(group: str) -> list[str]:
        return [key for key in named(group) if key not in (group, f"{group}.enabled")]

    yield _unknown(request), "WTYD has no such setting. See `wtyd train --help`."
    if request.from_python:
        files = [key for key in named("out", "report", "checkpoint_every") if values.get(key)]
        files += named("logger") if config["logger"]["name"] != "none" else []
        yield files, "wtyd.fit writes no files. Use model.save and model.report, or `wtyd train`."
        yield named("data.path", "path"), "wtyd.fit reads the orders that are its first argument."
    if fitted.spend is None:
        money = [key for key in named("discount", "margin", "unlimited", "spend") if values.get(key, True)]
        yield money, "the model has no amounts to work with. Give a log with amounts, or set data.amount_column."
    if config.get("bg_bb"):
        keys = [key for key in named(*_NOT_IN_BG_BB) if values.get(key) is not False or "." in key]
        yield (
            keys,
            "experiment=bg_bb has no parts, and a fit of its own. Use experiment=bg_nbd to change those.",
        )
        return

    for group in ("compilation", "early_stopping"):
        if not config[group]["enabled"]:
            yield settings_of(group), f"{group}.enabled is false."
    if fitted.record.inference and not fitted.record.inference.get("held_out", True):
        reason = f"early stopping needs {FEWEST} validation customers. Raise early_stopping.fraction, if you can."
        yield settings_of("early_stopping"), reason
    if not config["newton"]["enabled"] and not config["whole_periods"]:
        yield named("newton.steps", "newton.customers"), "newton.enabled is false."
    if not config["newton"]["correct_rounding"] and config["whole_periods"]:
        yield named("newton.correct_rounding"), "whole_periods has taken over its job. Set whole_periods=false."
    elif config["newton"]["correct_rounding"] and not config["whole_periods"]:
        yield named("newton.correct_rounding"), "whole_periods has taken over its job. Set whole_periods=true."
    if config["parameter_intervals"]["method"] != "bootstrap":
        yield named("parameter_intervals.refits"), "it is for parameter_intervals.method=bootstrap."
    if config["prior"]["name"] == "global":
        yield settings_of("prior"), "there are no covariates for the prior to use. Set data.covariates."
    if config["correction"] is False and config["head"]["_target_"]:
        yield named("head"), "the model has no correction. Set correction=true, or correction=auto."
    if config["trainer"]["strategy"] == "auto":
        yield named("trainer.timeout", "trainer.process_group_backend"), "the run has one process. Use trainer=ddp."


def _unknown(request: Request) -> list[str]:
    """Hydra's `+key=value` adds any key at all."""
    added = [key.lstrip("+") for key in request.typed if key.startswith("+")]
    added = [key for key in added if key.partition(".")[0] not in _CHECKED_ELSEWHERE and key != "experiment"]
    if not added:
        return []
    known = [f"{key}." for key, _ in flatten(compose(["logger=wandb"]))]
    return [key for key in added if not any(each.startswith(f"{key}.") or key.startswith(each) for each in known)]
