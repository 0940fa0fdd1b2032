"""Which additions a config asks for, and so whether its time runs in whole periods."""

from typing import Any

from wtyd.errors import WtydError
from wtyd.parts import Config

ADDITIONS = ("lapses", "schedules", "season", "anniversary", "dormancy", "cohorts", "correction")


def settled_additions(config: Config) -> dict[str, Any]:
    """The changes to a config that make `whole_periods` true or false, and each addition true, false or auto."""
    for name in ("whole_periods", *ADDITIONS):
        if config[name] not in (None, "auto") and not isinstance(config[name], bool):
            raise WtydError(f"{name}={config[name]} is not offered. Use true, false or auto.")
    given = {name: config[name] for name in ADDITIONS} | {"correction": _correction(config)}
    given["schedules"] = _schedules(config)
    asked = [name for name, choice in given.items() if choice]
    if config["calendar"] is not None:
        asked.append("calendar")
    if config["data"].get("ended_column") is not None:
        asked.append("data.ended_column")
    whole_periods = _whole_periods(config, asked)

    unset = "auto" if whole_periods and is_default_model(config) else False
    settled = {name: unset if choice is None else choice for name, choice in given.items()}
    settled["whole_periods"] = whole_periods
    if whole_periods:
        settled["posterior"] = "exact"
    if config["renewal"].get("name") == "auto":
        settled["renewal"] = {**config["renewal"], "name": "weibull"}
    if config["heterogeneity"].get("name") == "auto":
        settled["heterogeneity"] = {**config["heterogeneity"], "name": "gamma"}
    if config["head"].get("name") == "auto" and _is_named(config["head"]):
        settled["head"] = {**config["head"], "name": config["head"]["_target_"].rpartition(".")[2]}
    return settled


def is_default_model(config: Config) -> bool:
    """Only the default takes additions without being asked. A named law, a preset or the ELBO stays as it is."""
    renewal = config["renewal"]
    unnamed = renewal.get("name") == "auto" and renewal["_target_"] == "wtyd.model.Weibull"
    return unnamed and config["objective"]["name"] != "elbo" and config["newton"]["enabled"]


def asks_for_schedules(config: Config) -> bool:
    return _schedules(config) is True


def _schedules(config: Config) -> bool | str | None:
    """Naming the mixture is asking for schedules. Naming another heterogeneity leaves them out, unless they are set."""
    heterogeneity, schedules = config["heterogeneity"], config["schedules"]
    if heterogeneity["_target_"] == "wtyd.model.ScheduleMixture":
        if schedules is False:
            raise WtydError("heterogeneity=schedules and schedules=false disagree. Remove one of the two.")
        return True if schedules is None else schedules
    is_named = heterogeneity.get("name") != "auto" or heterogeneity["_target_"] != "wtyd.model.GammaHeterogeneity"
    return False if is_named and schedules is None else schedules


def _correction(config: Config) -> bool | str | None:
    """`head` says which head, and `correction` whether to use it. Naming a head is asking for it."""
    head, correction = config["head"], config["correction"]
    if head["_target_"] is None:
        if correction is True:
            raise WtydError("correction=true needs a head, and head=none has none. Remove one of the two.")
        return False
    return True if _is_named(head) and correction is None else correction


def _is_named(head: Config) -> bool:
    return head.get("name") != "auto" or head["_target_"] != "wtyd.heads.NeuralHead"


def _whole_periods(config: Config, asked: list[str]) -> bool:
    wanted = config["whole_periods"]
    if config["data"]["period"] is None or str(config["data"]["period"]).lower() == "none":
        if asked or wanted is True:
            name = asked[0] if asked else "whole_periods"
            raise WtydError(f"{name} needs time in whole periods. Set data.period, such as 1d or 1h.")
        return False
    if asked and wanted is False:
        raise WtydError(f"{asked[0]} needs time in whole periods. Remove whole_periods=false.")
    return bool(asked or wanted or (wanted is None and is_default_model(config)))
