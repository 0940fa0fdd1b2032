"""The Makefile, against stand-ins for Python that install nothing."""

import os
import shutil
import subprocess
import sys

import pytest
from examples import ROOT

pytestmark = pytest.mark.skipif(os.name != "posix" or not shutil.which("make"), reason="needs make and a shell")

STAND_IN = """#!/bin/sh
case "$1 $2" in
-V*) echo "Python {version}";;
-c*) exec {python} -S -c "import platform, sys
sys.version_info = tuple(map(int, '{version}'.split('.')))
platform.python_version, platform.system, platform.machine = lambda: '{version}', lambda: '{system}', lambda: 'x86_64'
$2";;
"-m venv") [ -n "$NO_VENV" ] && exit 1; rm -rf .venv; mkdir -p .venv/{scripts}; cp "$0" .venv/{scripts}/python;;
"-m pip") [ "$3" = --version ] && exit; echo "{version} $*" >> calls
    case "$*" in *"${{LACKING:-?none}}"*) exit 1;; esac;;
*) echo "{version} $*" >> calls;;
esac
"""


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("Makefile", "pyproject.toml"):
        shutil.copy(ROOT / name, tmp_path)
    (tmp_path / "path").mkdir()
    for tool in ("make", "rm", "mkdir", "cp", "touch", "echo"):
        (tmp_path / "path" / tool).symlink_to(shutil.which(tool))
    (tmp_path / "calls").touch()
    return tmp_path


def python(checkout, name, version, system="Linux", scripts="bin"):
    file = checkout / "path" / name
    file.write_text(STAND_IN.format(python=sys.executable, version=version, system=system, scripts=scripts))
    file.chmod(0o755)
    return file


def make(checkout, *words, **variables):
    """What it said on stderr, besides make's own line, and what the stand-ins were asked to install or run."""
    (checkout / "calls").write_text("")
    environment = {"PATH": str(checkout / "path"), **variables}
    done = subprocess.run(["make", "run", *words], env=environment, capture_output=True, text=True, timeout=60)
    said = [line for line in done.stderr.splitlines() if not line.startswith("make: ")]
    assert bool(done.returncode) == bool(done.stderr)
    return said, (checkout / "calls").read_text().splitlines()


@pytest.mark.parametrize(
    ("version", "system", "variables", "need"),
    [
        ("3.10.4", "Linux", {}, "Python 3.11, 3.12 or 3.13, and this is 3.10.4"),
        ("3.14.0", "Linux", {}, "this is 3.14.0"),
        ("3.12.1", "Darwin", {}, "Intel Macs"),
        ("3.12.1", "Linux", {"NO_VENV": "1"}, "apt install python3-venv"),
        ("3.12.1", "Linux", {"PYTHON": "python9"}, "there is no python9"),
    ],
)
def test_what_is_lacking_gets_one_line_before_any_download(checkout, version, system, variables, need):
    python(checkout, "python3", version, system)
    (line,), calls = make(checkout, **variables)
    assert need in line
    assert not calls and not (checkout / ".venv").exists()


def test_a_venv_of_the_wrong_python_is_made_anew_with_one_that_suits(checkout):
    (checkout / ".venv" / "bin").mkdir(parents=True)
    shutil.copy(python(checkout, "python3", "3.14.0"), checkout / ".venv" / "bin" / "python")
    python(checkout, "python3.12", "3.12.1")
    said, calls = make(checkout)
    assert not said
    assert (calls[0], calls[-1]) == ("3.12.1 -m pip install --quiet torch==2.13.0", "3.12.1 train.py")
    assert make(checkout) == ([], ["3.12.1 train.py"])

    (checkout / ".venv" / "bin" / "python").unlink()  # as when the system's Python is upgraded
    assert make(checkout)[1] == calls


def test_a_failed_install_is_tried_again_with_the_python_that_is_named(checkout):
    python(checkout, "python3", "3.13.0")
    other = python(checkout, "other", "3.11.9")
    assert "train.py" not in make(checkout, LACKING="editable")[1][-1]
    assert make(checkout, f"PYTHON={other}")[1][-1] == "3.11.9 train.py"


def test_a_change_of_dependencies_keeps_what_is_installed(checkout):
    python(checkout, "python3", "3.12.1")
    make(checkout)
    (checkout / ".venv" / "kept").touch()
    os.utime(checkout / ".venv" / "installed", (0, 0))
    assert any("--editable" in call for call in make(checkout)[1])
    assert (checkout / ".venv" / "kept").exists()


def test_windows_and_a_machine_without_the_tested_torch_are_set_up_too(checkout):
    python(checkout, "python", "3.12.1", "Windows", "Scripts")
    assert make(checkout, OS="Windows_NT", LACKING="torch==")[1][-1] == "3.12.1 train.py"
