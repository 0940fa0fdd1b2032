"""The command line. Commands import what they need when they run, so that `--help` is instant."""

import argparse
import atexit
import gc
import io
import json
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from wtyd.allocator import keep_freed_memory
from wtyd.environment import environment_restored, one_blas_thread
from wtyd.errors import WtydError, WtydWarning
from wtyd.passwords import is_url
from wtyd.serving.commands import add_options, print_explanation
from wtyd.terminal import ReaderLeft, lossy_messages, printable, say

if TYPE_CHECKING:
    from wtyd.data.export import Write
    from wtyd.predict.fitted import Fitted
    from wtyd.serving.scored_base import ScoredBase

Arguments = argparse.Namespace
_FIRST_NEEDED = ("hydra", "omegaconf", "numpy", "pandas", "pyarrow", "torch", "lightning")


def main(words: Sequence[str] | None = None) -> None:
    words = sys.argv[1:] if words is None else words
    atexit.register(gc.freeze)  # or the interpreter spends its last second collecting torch's objects
    if isinstance(sys.stdout, io.TextIOWrapper):  # a column's name may hold letters that the console's encoding lacks
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with environment_restored(), lossy_messages(), warnings.catch_warnings():
            keep_freed_memory()
            one_blas_thread()
            warnings.simplefilter("always", WtydWarning)
            warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
            if words and words[0] == "train":
                from wtyd.training.run.launch import launch

                launch(words[1:])
            else:
                # Settings may stand anywhere among the options, which argparse does not allow a positional.
                arguments, rest = _parser().parse_known_args(words)
                arguments.run(arguments, rest)
    except ReaderLeft:
        pass
    except WtydError as error:
        sys.exit(f"wtyd: {printable(' '.join(str(error).split()))}")
    except OSError as error:
        sys.exit(f"wtyd: Cannot use {error.filename or 'a file'}: {error.strerror or error}. Check it and the disk.")
    except ModuleNotFoundError as error:
        if error.name not in _FIRST_NEEDED:
            raise
        sys.exit(
            f"wtyd: {sys.executable} has no {error.name}. Activate the environment that WTYD is installed in "
            "(`source .venv/bin/activate` after `make install`), also before `wandb agent`."
        )
    except KeyboardInterrupt:
        sys.exit(130)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise WtydError(f"{message[0].upper()}{message[1:]}. See `{self.prog} --help`.")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="wtyd", description="Who is still a customer, and what will they buy next?")
    parser.add_argument("--version", action="version", version=version("wtyd"))
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    commands.add_parser("train", help="fit a model to an order log, score every customer, write a report")

    def command(run: Callable[[Arguments, list[str]], None], *positionals: str) -> argparse.ArgumentParser:
        reading = (
            "LOG is a file or a database's URL. More logs may follow, and settings such as data.table=orders."
            if "log" in positionals
            else None
        )
        sub = commands.add_parser(run.__name__[1:], help=run.__doc__, description=run.__doc__, epilog=reading)
        sub.set_defaults(run=run)
        for name in positionals:
            sub.add_argument(name, metavar=name.upper())
        if "model" in positionals:
            sub.add_argument("--trust", action="store_true", help="load parts from outside wtyd, running their code")
            sub.add_argument("--device", help="where to compute, such as cuda or cuda:1 (default: cpu)")
            sub.add_argument("--calendar", metavar="FILE", help="a newer table of promotions and other events")
        return sub

    predict, forecast = command(_predict, "model", "log"), command(_forecast, "model", "log")
    evaluate, report = command(_evaluate, "model", "log"), command(_report, "model", "log")
    add_options(predict, forecast, command(_explain, "model", "log", "customer"))
    report.add_argument("--horizon", help="such as 90d or 1y (default: as set in training, the holdout's, or a year)")
    for sub in (predict, forecast):
        sub.add_argument("--horizon", help="such as 90d, 52w, 12mo or 1y (default: a year, unless set in training)")
        sub.add_argument(
            "--as-of", metavar="DATE", help="the day to forecast from, or `today` (default: the log's last)"
        )
        sub.add_argument(
            "-o", "--output", metavar="FILE", help=".csv, .parquet or a database's URL (default: CSV on stdout)"
        )
        sub.add_argument("--table", metavar="NAME", help="the table to write, where the output is a database")
        sub.add_argument("--replace", action="store_true", help="drop that table if it has other columns")
    predict.add_argument("--discount", type=float, help="a yearly rate for clv, such as 0.1")
    predict.add_argument("--margin", type=float, help="the share of revenue that counts in clv, such as 0.3")
    predict.add_argument("--unlimited", action="store_true", default=None, help="add clv over an unlimited horizon")
    predict.add_argument("--interval", type=float, help="the probability between purchases_low and purchases_high")
    predict.add_argument("--posterior", help="exact, or variational for a model trained with objective=elbo")
    forecast.add_argument("--interval", type=float, help="the probability between each _low and _high")
    forecast.add_argument("--by", default="week", choices=("day", "week", "month", "quarter", "year", "total"))
    forecast.add_argument("--split", help="cohort, cohort:quarter, cohort:year, customer or a column of the log")
    newcomers = "add the whole business's figures, with new customers forecast from the log or read from PLAN"
    forecast.add_argument("--new-customers", nargs="?", const=True, default=False, metavar="PLAN", help=newcomers)
    for sub in (evaluate, report):
        sub.add_argument("--cutoff", metavar="DATE", required=sub is evaluate, help="the last day that is known")
        sub.add_argument("--end", metavar="DATE", help="the last day held out (default: the log's last)")
    report.add_argument("-o", "--output", metavar="FILE", default="report.html")

    command(_prepare, "log", "store")
    simulate = command(_simulate)
    simulate.epilog = "Parts and parameters may follow, such as renewal=gamma parameters.s_k=8 (times in days)."
    simulate.add_argument("-o", "--output", metavar="LOG", help=".csv or .parquet (default: CSV on stdout)")
    simulate.add_argument("--customers", type=int, default=10_000, metavar="N")
    simulate.add_argument("--length", default="1871d", help="how long the shop trades, from 2019-01-01")
    simulate.add_argument("--seed", type=int, default=0)
    simulate.add_argument("--model", help="simulate from this saved model")
    simulate.add_argument("--trust", action="store_true", help="load parts from outside wtyd, running their code")
    compare = command(_compare)
    compare.add_argument("runs", nargs="+", metavar="RUN_DIR")
    ranking = (
        "the holdout's density, which judges models; its deviance, which judges forecasts and so heads; "
        "or the gap to the exact likelihood, which judges inference"
    )
    compare.add_argument(
        "--by", default="log_predictive", choices=("log_predictive", "deviance", "inference_gap"), help=ranking
    )
    study = command(_study, "name")
    study.epilog = "docs/paper.md lists the studies. Their sizes may follow, such as datasets=40."
    study.add_argument("--out", required=True, metavar="DIR")
    study.add_argument("--size", default="quick", choices=("quick", "full"))
    return parser


def _predict(arguments: Arguments, rest: list[str]) -> None:
    """score each customer with a saved model"""
    fitted = _fitted(arguments)
    asked = _picked(arguments, "horizon", "discount", "interval", "posterior", "margin", "unlimited")
    options = fitted.forecast_options(**asked)
    with _output(arguments) as write, _scored(fitted, arguments, rest) as log:
        for table in log.tables(options, arguments.since):
            write(table)


def _forecast(arguments: Arguments, rest: list[str]) -> None:
    """forecast purchases and revenue, period by period"""
    import pyarrow as pa

    if str(arguments.new_customers).startswith("data.") and "=" in arguments.new_customers:  # a setting, not a plan
        rest, arguments.new_customers = [*rest, arguments.new_customers], True
    with _output(arguments) as write, _scored(_fitted(arguments), arguments, rest) as log:
        options = log.forecast_options(arguments.horizon, arguments.until, arguments.interval)
        for frame in log.forecast(options, arguments.by, arguments.new_customers, arguments.split):
            write(pa.Table.from_pandas(frame, preserve_index=False))


def _evaluate(arguments: Arguments, rest: list[str]) -> None:
    """check a saved model's forecast against what followed a cutoff"""
    with _scored(_fitted(arguments), arguments, rest) as log:
        print(json.dumps(figures := log.evaluate(), indent=2), flush=True)
    say(figures["verdict"])


def _explain(arguments: Arguments, rest: list[str]) -> None:
    """show one customer's history, and why they are worth what they are"""
    with _scored(_fitted(arguments), arguments, rest) as log:
        print_explanation(log, arguments)


def _report(arguments: Arguments, rest: list[str]) -> None:
    """write the report for a saved model and a log"""
    with _scored(_fitted(arguments), arguments, rest) as log:
        log.report(arguments.output, arguments.horizon)


def _prepare(arguments: Arguments, rest: list[str]) -> None:
    """turn an order log into a store of histories (train does this by itself)"""
    from wtyd.data.settings import LogSettings
    from wtyd.data.store.prepare import prepare

    more, data = _logs_and_settings(rest)
    named = [arguments.log, arguments.store, *more]
    logs, path = named[:-1], named[-1]
    if more and Path(path).suffix != ".parquet":
        raise WtydError(f"After several logs comes the store to write, and {path} does not end with .parquet.")
    store = prepare(logs if more else logs[0], path, LogSettings.from_mapping(data))
    say(*store.notes, f"{path} holds {store.customers:,} customers.", file=sys.stdout)


def _simulate(arguments: Arguments, rest: list[str]) -> None:
    """write a simulated order log"""
    from wtyd.api.simulation import simulated_log
    from wtyd.data.export import table_writer

    parts = [word for word in rest if not word.startswith("parameters.")]
    parameters = _values([word for word in rest if word not in parts], "parameters.")
    fitted = _fitted(arguments) if arguments.model else None
    with table_writer(arguments.output) as write:
        write(simulated_log(arguments.customers, parts, {}, arguments.length, arguments.seed, parameters, fitted))


def _compare(arguments: Arguments, rest: list[str]) -> None:
    """rank runs on the same data, and list the jobs that failed"""
    from wtyd.training.run.leaderboard import failed_jobs, leaderboard

    folders = [*arguments.runs, *rest]
    say(leaderboard(folders, arguments.by).to_string(index=False), *failed_jobs(folders), file=sys.stdout)


def _study(arguments: Arguments, rest: list[str]) -> None:
    """run one of the paper's studies"""
    from wtyd.studies import run_study

    run_study(arguments.name, Path(arguments.out), arguments.size, rest)


def _fitted(arguments: Arguments) -> "Fitted":
    from wtyd.saving import model_file
    from wtyd.serving.devices import on_device

    return on_device(model_file.load(arguments.model, trust=arguments.trust), getattr(arguments, "device", None))


@contextmanager
def _output(arguments: Arguments) -> Iterator["Write"]:
    from wtyd.data.export import table_writer
    from wtyd.data.sql.urls import database_at
    from wtyd.data.sql.writing import database_writer

    if not is_url(arguments.output):
        if arguments.table or arguments.replace:
            raise WtydError(
                "--table and --replace are for an output such as -o sqlite:///scores.db. To choose the table that is "
                "read, set data.table=NAME."
            )
        with table_writer(arguments.output) as write:
            yield write
        return
    database = database_at(arguments.output)
    if not arguments.table:
        raise WtydError(f"Name the table to write in {database.name} with --table NAME.")
    with database_writer(database, arguments.table, arguments.replace) as write:
        yield write
    say(f"Wrote the table {arguments.table!r} of {database.name}.")


@contextmanager
def _scored(fitted: "Fitted", arguments: Arguments, rest: list[str]) -> Iterator["ScoredBase"]:
    """Open the command's log; once the command has worked, say how it was read and what day it was seen from."""
    from wtyd.data.reader.sources import as_source, log_files, singles
    from wtyd.serving.scored_base import open_scored

    more, data = _logs_and_settings(rest)
    logs = [arguments.log, *more] if more else arguments.log
    if output := getattr(arguments, "output", None):
        inputs = [*log_files(logs), *_picked(arguments, "model", "new_customers", "calendar").values()]
        inputs += [getattr(source, "file", None) for source in singles(as_source(logs))]  # of an SQLite database
        if os.path.realpath(output) in (os.path.realpath(each) for each in inputs if isinstance(each, str | Path)):
            raise WtydError(f"{output} is an input of this command, and would be lost. Choose another output.")
    with open_scored(
        fitted, logs, data, arguments.calendar, **_picked(arguments, "split", "as_of", "cutoff", "end")
    ) as log:
        if getattr(arguments, "replace", False):
            _spare_the_orders(arguments.table, log.base.reading.get("choices", {}).get("table"), log.settings.query)
        yield log
        say(*log.base.notes, f"As of {log.base.as_of or 'the date of the table'}.")


def _spare_the_orders(written: str, table: str | None, query: str | None) -> None:
    """By name alone, since two URLs may lead to one database."""
    name = written.rpartition(".")[2].strip('"')
    if re.search(rf"(?i)(?<!\w){re.escape(name)}(?!\w)", table or query or ""):
        raise WtydError(
            f"--replace could drop {written!r}, which the orders seem to come from. Choose another --table."
        )


def _picked(arguments: Arguments, *names: str) -> dict[str, Any]:
    return {name: value for name, value in vars(arguments).items() if name in names}


def _logs_and_settings(words: list[str]) -> tuple[list[str], dict[str, Any]]:
    plain = [word for word in words if not word.startswith("-")]
    logs = [word for word in plain if "=" not in word or is_url(word) or os.path.lexists(word)]
    return logs, _values([word for word in words if word not in logs], "data.")


def _values(words: list[str], prefix: str) -> dict[str, Any]:
    """Words like `prefix`key=value, read as `wtyd train` would where Hydra can, and else as plain text."""
    from hydra.core.override_parser.overrides_parser import OverridesParser
    from hydra.errors import HydraException

    from wtyd.training.config.text_settings import is_text, text_value

    values = {}
    for word in words:
        key, equals, text = word.partition("=")
        if not equals or not key.startswith(prefix):
            raise WtydError(f"{word} is not understood here. Settings look like {prefix}KEY=VALUE; see --help.")
        if is_text(key):
            values[key.removeprefix(prefix)] = text_value(key, text)
            continue
        try:
            override = OverridesParser.create().parse_override(word)
            values[key.removeprefix(prefix)] = text if override.is_sweep_override() else override.value()
        except HydraException:
            values[key.removeprefix(prefix)] = text
    return values
