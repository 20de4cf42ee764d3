"""./run with an install that fails or is cut short. A stand-in for Python spares the downloads."""

import os
import shutil
import signal
import subprocess
import time

import pytest
from support import ROOT

PYTHON = """#!/bin/sh
case "$1 $2" in
  "-m venv") mkdir -p "$3/bin" && cp "$0" "$3/bin/python" ;;
  "-m pip") echo pip >>"$CALLS"; touch "$(dirname "$0")/from-$PIP"
    case $PIP in hangs) exec sleep 60 ;; fails) echo "no room left"; exit 1 ;; esac ;;
esac
"""


@pytest.fixture
def start(tmp_path):
    (tmp_path / "docker").mkdir()
    for name in ("run", "pyproject.toml", "docker/constraints.txt"):
        shutil.copy(ROOT / name, tmp_path / name)
    (tmp_path / "python").write_text(PYTHON)
    (tmp_path / "python").chmod(0o755)

    def run(pip, python="python"):
        given = {"FELOD_PYTHON": tmp_path / python, "CALLS": tmp_path / "calls", "PIP": pip}
        return subprocess.Popen(
            [tmp_path / "run", "echo", "ran"],
            env=os.environ | given,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            start_new_session=True,
        )

    return run


@pytest.mark.parametrize("pip", ["hangs", "fails"])
def test_a_broken_install_starts_over(start, tmp_path, pip):
    first, left = start(pip), tmp_path / ".venv" / "bin" / f"from-{pip}"
    deadline = time.monotonic() + 30
    while not left.exists() and time.monotonic() < deadline:
        time.sleep(0.02)
    if pip == "hangs":
        os.killpg(first.pid, signal.SIGKILL)
    output = first.communicate(timeout=30)[0]
    assert first.returncode != 0
    assert left.exists()
    assert ("no room left" in output) == (pip == "fails")

    for _ in range(2):  # the second finds the install complete
        assert start("works").communicate(timeout=30)[0].endswith("ran\n")
    assert not left.exists()
    assert (tmp_path / "calls").read_text() == "pip\n" * 2


def test_an_outdated_environment_is_renewed_by_its_own_interpreter(start, tmp_path):
    (tmp_path / ".venv" / "bin").mkdir(parents=True)
    (tmp_path / ".venv" / "bin" / "python").symlink_to(tmp_path / "python")
    assert start("works", ".venv/bin/python").communicate(timeout=30)[0].endswith("ran\n")
