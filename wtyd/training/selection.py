"""Choose the additions to the paper's model."""

from typing import Any

from wtyd.inference.assembly import Config

ADDITIONS = ("whole_periods", "lapses", "anniversary", "season")


def settled_additions(config: Config) -> dict[str, Any]:
    """The config's `renewal` with `auto` named, and each addition that was left null as `auto` or false."""
    renewal = config["renewal"]
    default = renewal.get("name") == "auto" and renewal["_target_"] == "wtyd.model.Weibull"
    unasked = "auto" if default and config["objective"]["name"] != "elbo" else False
    settled = {name: unasked if config[name] is None else config[name] for name in ADDITIONS}
    return settled | {"renewal": {**renewal, "name": "weibull"} if renewal.get("name") == "auto" else renewal}
