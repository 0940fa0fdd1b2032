"""The description of a fit: how it went, what it chose, and how far it can be trusted."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

Matrix = Sequence[Sequence[float]]


@dataclass(frozen=True)
class Choice:
    """Whether the model took an addition, and why. A `forced` choice was the user's."""

    used: bool
    forced: bool
    reason: str


@dataclass(frozen=True)
class ForecastErrors:
    """One forecast's `predicted` total, and its errors for a customer."""

    predicted: float
    rmse: float
    mae: float
    deviance: float


@dataclass(frozen=True)
class BacktestResult:
    """How the model and two baselines forecast the `days` from an `origin` to the cutoff."""

    origin: str
    days: float
    customers: int
    actual: int
    wtyd: ForecastErrors
    pareto_nbd: ForecastErrors
    past_pace: ForecastErrors

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> "BacktestResult":
        forecasts = {name: ForecastErrors(**plain[name]) for name in ("wtyd", "pareto_nbd", "past_pace")}
        return cls(**{**plain, **forecasts})


@dataclass(frozen=True)
class ModelError:
    """The backtests' errors beyond chance, as root mean squares of logs."""

    total: float
    month: float  # in each month's share of the total
    spend: float  # in the amounts, given the true counts


@dataclass(frozen=True)
class EventEffect:
    """The `factor` on the pace of buying during an event, with its 95% interval."""

    event: str
    factor: float
    low: float
    high: float
    log_standard_error: float


@dataclass(frozen=True)
class FitRecord:
    """Each stage of a run fills in its own fields. None means that the stage did not take place."""

    warnings: Sequence[str] = ()

    # The data
    cutoff: float | None = None  # in days since 1970; a summary table has none
    customers: int | None = None
    time_unit: float | None = None  # the days in a summary table's unit, or in a period of the BG/BB
    reading: Mapping[str, Any] = field(default_factory=dict)  # how the log was read, so that later ones are alike

    # The gradient steps
    steps: int | None = None
    best_step: int | None = None
    skipped_steps: int | None = None
    curve: Sequence[Mapping[str, float]] = ()
    inference_gap: float | None = None
    inference: Mapping[str, Any] | None = None

    # The backtests
    choices: Mapping[str, Choice] = field(default_factory=dict)
    backtests: Sequence[BacktestResult] = ()
    model_error: ModelError | None = None
    head_deviance: Mapping[str, float] = field(default_factory=dict)
    """For each head that was tried: the deviance for customers whom it had not seen, over the model's own."""

    # The Newton steps
    converged: bool = False
    fitted_customers: int | None = None
    covariance: Matrix | None = None  # [N, N] of the free values
    forecast_covariance: Matrix | None = None  # the same with the additions held still, which bears on a forecast
    refits: Matrix | None = None  # [refits, N] the bootstrap's free values
    event_effects: Sequence[EventEffect] = ()
    cold_start: Mapping[str, Any] | None = None

    def to_plain(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> "FitRecord":
        fields = dict(plain)
        fields["choices"] = {name: Choice(**each) for name, each in plain.get("choices", {}).items()}
        fields["backtests"] = [BacktestResult.from_plain(each) for each in plain.get("backtests", ())]
        fields["event_effects"] = [EventEffect(**each) for each in plain.get("event_effects", ())]
        if plain.get("model_error"):
            fields["model_error"] = ModelError(**plain["model_error"])
        return cls(**fields)
