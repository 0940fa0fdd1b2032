"""`wtyd train` and `train.py`: the command line, handed to Hydra."""

import datetime
import hashlib
import os
import re
import sys
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig

from wtyd.errors import WtydError
from wtyd.passwords import is_url, without_passwords
from wtyd.terminal import say
from wtyd.training.config.composition import CONF, explained, to_plain
from wtyd.training.config.text_settings import for_hydra, split, without_url_passwords
from wtyd.training.ranks.signals import dying_by_the_signal, stoppable
from wtyd.training.run.publication import SUMMARY
from wtyd.training.run.startup import quick_imports, reading_during_imports

_SETTING = re.compile(r"[+~]*[\w./@]+=|~")
_OWN_CONFIG = ("--config-dir", "-cd", "--config-name", "-cn")
_FLAGS_WITH_VALUES = ("--cfg", "-c", "--package", "-p", "--info", "-i", *_OWN_CONFIG)


def launch(words: Sequence[str]) -> None:
    """Run with `words` as the arguments. Hydra's own flags, such as -m and --cfg, work as usual."""
    flags, settings = _sort(words)
    command, multirun = sys.argv, bool({"-m", "--multirun"} & set(flags))
    settings = [for_hydra(word, multirun) for word in settings]
    with explained():
        overrides = OverridesParser.create().parse_overrides(settings)
    chosen = {each.key_or_group: split(each.get_value_string()) for each in overrides if each.value_type}
    if multirun and "ddp" in chosen.get("trainer.strategy", chosen.get("trainer", [])):
        raise WtydError("--multirun cannot use ddp, which runs the whole command on each rank. Use trainer=ddp_spawn.")
    if "SLURM_JOB_ID" in os.environ and "out" not in chosen and not set(flags) & set(_OWN_CONFIG):
        settings.append(f"out={_folder_of_slurm_job(words)}")
    failures: list[WtydError] = []

    @hydra.main(str(CONF), "config", version_base="1.3")
    def main(config: DictConfig) -> None:
        sys.argv = command  # what Lightning runs again for each rank
        job = HydraConfig.get()
        try:
            plain = to_plain(config)
            path = plain["data"]["path"]  # which may have come from a variable or a config file
            plain["data"]["path"] = without_url_passwords(path)
            if multirun:
                if plain["data"]["path"] != path:
                    _mask_passwords(Path(job.sweep.dir, "multirun.yaml"))
                plain["out"] = job.runtime.output_dir
                swept = (word for word in job.overrides.task if len(chosen.get(word.partition("=")[0], ())) > 1)
                print(f"Job {job.job.num}:", *swept, file=sys.stderr)
            srun_tasks = int(os.environ.get("SLURM_STEP_NUM_TASKS", 1))
            if srun_tasks > 1 and plain["trainer"]["strategy"] == "auto" and "out" not in chosen:
                raise WtydError(
                    f"srun started {srun_tasks} tasks. Set trainer=ddp to make them the ranks of one run, "
                    "or give each its own out=FOLDER."
                )
            with nullcontext() if multirun else reading_during_imports(plain) as read_ahead:
                with quick_imports():  # only now that Hydra has answered --help and checked the keys
                    from wtyd.training.config.unheeded import Request
                    from wtyd.training.run.stages import train_command

                typed = [word.partition("=")[0] for word in job.overrides.task]
                train_command(Request(plain, typed), in_sweep=multirun, read_ahead=read_ahead)
        except WtydError as error:  # Hydra would add lines of its own, and one refusal should not stop a grid
            failures.append(error)
            if multirun:
                say(f"Job {job.job.num} was refused: {error}")

    sys.argv = [command[0], *flags, *settings]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # or Hydra would print errors its own way and exit
    try:
        with dying_by_the_signal(), explained(), stoppable():
            main()
    finally:
        sys.argv = command
    if failures:
        raise WtydError(f"{len(failures)} of the jobs were refused, as said above.") if multirun else failures[0]


def _mask_passwords(file: Path) -> None:
    """In Hydra's own record of a sweep."""
    if file.is_file():
        file.write_text(without_passwords(file.read_text(encoding="utf-8")), encoding="utf-8")


def _folder_of_slurm_job(words: Sequence[str]) -> str:
    """A default `out` that names the job and the command, so that the job finds it again when it is requeued."""
    words = [without_passwords(word) for word in words]
    ending = f"job{os.environ['SLURM_JOB_ID']}_{hashlib.sha256(ascii(list(words)).encode()).hexdigest()[:6]}"
    if int(os.environ.get("SLURM_RESTART_COUNT", 0)):
        for folder in sorted(Path("runs").glob(f"*_{ending}"), reverse=True):
            if not (folder / SUMMARY).exists():
                return folder.as_posix()
    return f"runs/{datetime.datetime.now():%Y-%m-%d_%H-%M-%S_%f}_{ending}"


def _sort(words: Sequence[str]) -> tuple[list[str], list[str]]:
    """Hydra's flags, and the settings, in which a bare LOG has become `data.path`."""
    flags: list[str] = []
    settings: list[str] = []
    logs: list[str] = []
    for before, word in zip(["", *words], words, strict=False):
        if os.path.lexists(word) and before not in _FLAGS_WITH_VALUES:
            logs.append(word)
        elif word.startswith("-") or before in _FLAGS_WITH_VALUES:
            flags.append(word)
        elif len(word) > 1 and word[0] == word[-1] == "'" and _SETTING.match(word[1:]):  # cmd.exe keeps such quotes
            settings.append(word[1:-1])
        else:
            (settings if _SETTING.match(word) else logs).append(word)
    logs = without_url_passwords(logs)
    strays = [log for log in logs if not (os.path.lexists(log) or set(log) & set("*?[") or is_url(log))]
    if len(logs) > 1 and strays:
        other = next(log for log in logs if log is not strays[-1])
        raise WtydError(f"Both {other} and {strays[-1]} look like logs. Write settings as key=value.")
    if logs:
        paths = [_carried(f"LOG{number}", log if is_url(log) else str(Path(log))) for number, log in enumerate(logs)]
        settings.insert(0, f"data.path={paths[0] if len(paths) == 1 else '[' + ','.join(paths) + ']'}")
    return flags, settings


def _carried(name: str, path: str) -> str:
    """Through the environment: a file's name may hold characters that Hydra's grammar cannot carry."""
    os.environ[f"WTYD_{name}"] = path
    return f"${{oc.env:WTYD_{name}}}"
