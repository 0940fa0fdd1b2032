"""A run's folder holds one whole run, whatever befalls a rerun."""

import errno
import io
import os
import shutil
import signal
import sys
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import pytest
from examples import UNFINISHED, summary_of, train

import wtyd
from wtyd.cli import main
from wtyd.training.config import compose
from wtyd.training.config.unheeded import Request
from wtyd.training.run import publication, stages
from wtyd.training.run.folder import run_folder

resource = pytest.importorskip("resource")
SHORT = (*UNFINISHED, "experiment=pareto_nbd", "trainer.max_steps=4", "compilation.enabled=false")


@pytest.fixture(scope="module")
def logs(tmp_path_factory):
    """An earlier run on 60 customers, with a report, and a log of 80 for the rerun."""
    folder = tmp_path_factory.mktemp("reruns")
    for name, customers in (("old", 60), ("new", 80)):
        wtyd.simulate(customers, length="2y").to_csv(folder / f"{name}.csv", index=False)
    train(folder / "old.csv", folder / "run", *SHORT)
    (folder / "run" / "report.html").write_text("the earlier report")
    return folder


@pytest.fixture
def out(logs, tmp_path):
    return shutil.copytree(logs / "run", tmp_path / "run")


def names(folder):
    return sorted(file.name for file in folder.iterdir())


def files(folder):
    """All but what serves to resume a run, or to say why it failed."""
    kept = [file for file in folder.iterdir() if not file.name.startswith((".", "checkpoint-", "failure"))]
    return {file.name: file.read_bytes() for file in kept}


def assert_new_and_whole(out):
    summary = summary_of(out)
    assert names(out) == sorted(
        ["customers.parquet", "hparams.yaml", "metrics.csv", "model.safetensors", "store.parquet", "summary.json"]
    )
    assert [len(pd.read_parquet(out / name)) for name in ("customers.parquet", "store.parquet")] == [80, 80]
    assert wtyd.load(out).parameters == summary["parameters"]
    assert pd.read_csv(out / "metrics.csv").log_likelihood.iloc[-1] == pytest.approx(summary["log_likelihood"])
    assert "new.csv" in (out / "hparams.yaml").read_text()


def stop(*_):
    signal.raise_signal(signal.SIGTERM)


def crash(*_):
    raise MemoryError


def refuse(*_):
    raise wtyd.WtydError("Refused.")


def test_a_rerun_that_is_interrupted_at_any_stage_leaves_the_earlier_run_whole(logs, out):
    stages_and_fates = [
        ("wtyd.data.store.prepare.write_store", refuse),
        ("wtyd.training.run.stages.Prepared.from_base", stop),
        ("wtyd.training.algorithm.VariationalEM.training_step", crash),
        ("wtyd.training.run.stages.refine", stop),
        ("wtyd.saving.model_file.save", refuse),
        ("wtyd.training.run.results.summarize", crash),
        ("wtyd.training.run.results.write_report", stop),
        ("wtyd.training.run.tracking.log_results", crash),
        ("wtyd.training.run.folder.publish", stop),
    ]
    for stage, fate in stages_and_fates:
        with pytest.MonkeyPatch.context() as patch, pytest.raises((SystemExit, MemoryError)):
            patch.setattr(stage, fate)
            train(logs / "new.csv", out, *SHORT, f"report={stage.endswith('report')}")
        assert files(out) == files(logs / "run"), stage
    train(logs / "new.csv", out, *SHORT)
    assert_new_and_whole(out)


class Killed(BaseException):
    pass


@pytest.mark.parametrize("fate", [KeyboardInterrupt, PermissionError, Killed])
def test_an_interruption_at_any_step_of_replacing_the_files_leaves_one_run(fate, tmp_path):
    runs = {
        "old": dict.fromkeys(("summary.json", "model.safetensors", "report.html"), b"old"),
        "new": dict.fromkeys(("summary.json", "model.safetensors", "metrics.csv"), b"new"),
    }
    outcomes = []
    for fatal in range(9):
        out, steps = tmp_path / str(fatal), iter(range(99))
        for folder, run in ((out, "old"), (out / publication.UNFINISHED, "new")):
            folder.mkdir()
            for name, content in runs[run].items():
                (folder / name).write_bytes(content)

        def failing(action, fatal=fatal, steps=steps):
            def step(*arguments):
                if (number := next(steps)) == fatal or (fate is Killed and number > fatal):
                    raise fate
                return action(*arguments)

            return step

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(Path, "replace", failing(Path.replace))
            patch.setattr(Path, "rmdir", failing(Path.rmdir))
            try:
                publication.publish(out, list(runs["old"]))
            except (KeyboardInterrupt, Killed, wtyd.WtydError):
                assert len(set(files(out).values())) < 2
                assert "summary.json" not in files(out) or files(out) in runs.values()
        if fate is Killed:
            with run_folder(str(out)):  # as the next run does first
                pass
        outcomes.append(next(name for name, run in runs.items() if run == files(out)))
    assert outcomes == ["old"] * 4 + ["new"] * 5


def test_a_second_run_into_a_folder_is_refused_and_does_the_first_no_harm(logs, tmp_path, monkeypatch):
    def with_a_rival(*arguments, refine=stages.refine):
        with pytest.raises(wtyd.WtydError, match="Another run is writing to out="):
            stages.train_command(Request(compose(SHORT, {"path": logs / "old.csv", "out": tmp_path / "run"})))
        return refine(*arguments)

    monkeypatch.setattr(stages, "refine", with_a_rival)
    train(logs / "new.csv", tmp_path / "run", *SHORT)
    assert_new_and_whole(tmp_path / "run")


def test_runs_get_a_folder_each_by_default_but_a_requeued_job_finds_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(stages, "train_command", lambda request, **_: outs.append(request.config["out"]))
    outs = []

    def start(*words):
        main(["train", *words])
        Path(outs[-1]).mkdir(parents=True, exist_ok=True)
        return outs[-1]

    assert len({start() for _ in range(3)}) == 3
    monkeypatch.setenv("SLURM_JOB_ID", "77")
    first, other = start("seed=1"), start("seed=2")
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    assert start("seed=1") == first != other
    Path(other, "summary.json").touch()
    assert start("seed=2") != other


@pytest.mark.parametrize("has_results", [True, False])
def test_a_truncated_checkpoint_and_store_are_made_again(has_results, logs, out, capsys):
    if not has_results:
        shutil.rmtree(out)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(MemoryError):
        patch.setattr(stages, "refine", crash)
        train(logs / "new.csv", out, *SHORT)
    for file in (*out.glob("*.ckpt"), *out.rglob("store.parquet")):
        os.truncate(file, file.stat().st_size // 2)
    train(logs / "new.csv", out, *SHORT)
    assert_new_and_whole(out)
    assert ".ckpt is damaged" in capsys.readouterr().err


def test_a_rerun_reuses_the_store_and_never_removes_the_users_files(logs, out, capsys):
    train(logs / "old.csv", out, *SHORT)
    assert "store is reused" in capsys.readouterr().err
    train(out / "store.parquet", out, *SHORT, "logger=none")
    assert set(files(out)) == {"summary.json", "model.safetensors", "customers.parquet", "store.parquet"}

    for name, message in (("store.parquet", "not a store that WTYD wrote"), ("customers.parquet", "would be lost")):
        pd.read_csv(logs / "new.csv").to_parquet(out / name)
        before = files(out)
        with pytest.raises(SystemExit, match=message):
            train(out / name if name == "customers.parquet" else logs / "new.csv", out, *SHORT)
        assert files(out) == before


@contextmanager
def files_of_at_most(size):
    """The system's limit on a file's size stands in for a full disk."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_a_full_disk_is_named_and_costs_no_earlier_result(logs, out, capsys):
    with pytest.raises(SystemExit, match=f"Cannot write {out}.*store.parquet") as stop, files_of_at_most(2000):
        train(logs / "new.csv", out, *SHORT)
    assert "TMPDIR" not in stop.value.code
    assert names(out) == names(logs / "run")
    assert files(out) == files(logs / "run")


def unbuffered(descriptor):
    return io.TextIOWrapper(io.FileIO(descriptor, "w"), write_through=True)


def closed_pipe():
    reader, writer = os.pipe()
    os.close(reader)
    return unbuffered(writer)


def test_a_closed_pipe_costs_neither_a_run_nor_a_file(logs, out, monkeypatch):
    for name in ("stdout", "stderr"):
        monkeypatch.setattr(sys, name, closed_pipe())
    train(logs / "new.csv", out, *SHORT)
    assert_new_and_whole(out)

    monkeypatch.setattr(sys, "stderr", closed_pipe())
    main(["predict", str(out), str(logs / "new.csv"), "-o", str(out / "scores.csv")])
    assert len(pd.read_csv(out / "scores.csv")) == 80
    monkeypatch.setattr(sys, "stdout", closed_pipe())
    main(["predict", str(out), str(logs / "new.csv")])  # whoever reads the table has seen enough


def test_output_that_is_cut_short_is_a_failure(logs, tmp_path, capsys, monkeypatch):
    for words in (["predict", str(logs / "run"), str(logs / "run" / "store.parquet")], ["compare", str(logs / "run")]):
        size = 1000 if words[0] == "predict" else 0
        monkeypatch.setattr(sys, "stdout", unbuffered(tmp_path / "printed"))
        with pytest.raises(SystemExit, match="standard output"), files_of_at_most(size):
            main([*words, *(() if size else ("--by", "inference_gap"))])


def test_a_table_is_kept_when_another_program_holds_its_file(logs, tmp_path, monkeypatch):
    def as_on_windows(source, target, replace=Path.replace):
        if target.name == "scores.csv":
            raise PermissionError(errno.EACCES, "Access is denied")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    with pytest.raises(SystemExit, match="so the new file is") as stop:
        main(["predict", str(logs / "run"), str(logs / "old.csv"), "-o", str(tmp_path / "scores.csv")])
    (spare,) = tmp_path.iterdir()
    assert str(spare) in stop.value.code and len(pd.read_csv(spare)) == 60


def test_compare_says_when_a_folder_still_holds_an_earlier_run(logs, out, monkeypatch, capsys):
    monkeypatch.setattr(stages.Prepared, "from_base", crash)
    with pytest.raises(MemoryError):
        train(logs / "new.csv", out, *SHORT)
    main(["compare", str(out), "--by", "inference_gap"])
    assert capsys.readouterr().out.splitlines()[2:] == [
        f"{out} holds the results of an earlier run, since its rerun failed: MemoryError:"
    ]


def test_prepare_writes_a_truncated_store_again(logs, out):
    os.truncate(out / "store.parquet", 1000)
    main(["prepare", str(logs / "new.csv"), str(out / "store.parquet")])
    assert len(pd.read_parquet(out / "store.parquet")) == 80
