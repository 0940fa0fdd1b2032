"""The programs that some tests need beside Python: PostgreSQL, and Java for Spark."""

import importlib.util
import os
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import quote

import pytest

PASSWORD = "Tr0ub4dor/&@ x"
ENCODED_PASSWORD = quote(PASSWORD, safe="")


def require(what, **needs):
    """Skip the calling module unless all of `needs` are met. `.ci/run` has installed them, so there it fails."""
    __tracebackhide__ = True
    if lacking := [name for name, is_met in needs.items() if not is_met]:
        line = f"The tests of {what} need {' and '.join(lacking).replace('_', ' ')}."
        if os.environ.get("WTYD_TEST_SERVICES") == "required":
            pytest.fail(line, pytrace=False)
        pytest.skip(line, allow_module_level=True)


def is_installed(package):
    return importlib.util.find_spec(package) is not None


def has_java():
    """A Mac without Java has a command of that name, which fails."""
    java = shutil.which("java", path=Path(home, "bin") if (home := os.environ.get("JAVA_HOME")) else None)
    return bool(java) and subprocess.run([java, "-version"], capture_output=True).returncode == 0


def postgres_programs():
    """The folder of the server's programs, which Debian keeps off the PATH. The tests need a Unix socket."""
    found = [*sorted(Path("/usr/lib/postgresql").glob("*/bin/postgres")), *filter(None, [shutil.which("postgres")])]
    return Path(found[0]).resolve().parent if found and os.name == "posix" else None


@contextmanager
def postgres_server():
    """Start a server that listens only in a folder of its own, and yield that. Its user `shop` has the PASSWORD."""
    programs, user = postgres_programs(), "nobody" if os.geteuid() == 0 else None  # it refuses to run as root
    with tempfile.TemporaryDirectory(prefix="pg", dir="/tmp") as folder:  # a socket's path must be short

        def call(program, *words):
            command = [programs / program, "-D", "data", *words]
            done = subprocess.run(command, cwd=folder, user=user, capture_output=True, text=True, timeout=120)
            assert done.returncode == 0, done.stdout + done.stderr

        Path(folder, "password").write_text(PASSWORD)
        if user:
            for path in (folder, Path(folder, "password")):
                shutil.chown(path, user)
        call("initdb", "-U", "shop", "--pwfile=password", "-A", "scram-sha-256", "-E", "UTF8", "--locale=C", "-N")
        options = f"-k {folder} -c listen_addresses= -c fsync=off -c timezone=UTC"
        call("pg_ctl", "start", "-o", options, "-l", "log")
        try:
            yield folder
        finally:
            call("pg_ctl", "stop", "-m", "immediate")
