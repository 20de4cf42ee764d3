"""The Dockerfile's steps, in their order, as its users and in its folders, with no Docker engine.

The base image is a throwaway overlay of this machine, in a mount namespace of its own. Like
DOLFINx's image it starts in /root, which only root can read, and any user has its Python.
"""

import json
import os
import shlex
import shutil
import site
import subprocess
import sys

import pytest
from support import OPEN_MPI, ROOT

BASE = """
mount -t tmpfs scratch scratch && cd scratch && mkdir upper work image
mount -t overlay image -o lowerdir=/,upperdir=upper,workdir=work image
for folder in proc dev sys; do mount --rbind /$folder image/$folder; done
mkdir -p image/opt/base/{python,packages}
mount --bind -o ro "$1" image/opt/base/python
mount --bind -o ro "$2" image/opt/base/packages
chmod 700 image/root
export LD_LIBRARY_PATH=/opt/base/python/lib:/opt/base/packages/lib
chroot image /opt/base/python/bin/python3 -m venv /opt/base/env
echo "/opt/base/packages/$3" >"$(echo image/opt/base/env/lib/python*/site-packages)/base.pth"
export PATH=/opt/base/env/bin:/opt/base/packages/bin:/usr/sbin:/usr/bin:/sbin:/bin
"""


def as_user(command, user, folder, home=None):
    drop = f"exec setpriv --reuid={user} --regid=$(id -g {user}) --clear-groups"
    inner = f"HOME={home or f'~{user}'} {drop} sh -c {shlex.quote(command)}"
    return shlex.join(["chroot", "image", "env", "-C", folder, "bash", "-c", inner])


def steps(dockerfile, context):
    """Give the shell's line for each instruction."""
    user, folder = "root", "/root"
    for line in dockerfile.replace("\\\n", "").splitlines():
        match line.split(maxsplit=1):
            case ["ENV", values]:
                yield f"export {values}"
            case ["COPY", paths]:
                source, target = paths.split()
                yield shlex.join(["cp", "-rT", str(context / source), f"image{target}"])
            case ["USER", name]:
                user = name
            case ["WORKDIR", path]:
                folder = path
                yield f"mkdir -p image{path}"
            case ["RUN", command]:
                yield as_user(command, user, folder)
            case ["CMD", words]:
                yield as_user(shlex.join(json.loads(words)), user, folder)
            case other:
                assert not other or other[0] in ("#", "FROM", "VOLUME"), line


@pytest.mark.long
@pytest.mark.ranks
def test_the_image_builds_and_runs_also_with_no_home(tmp_path):
    if subprocess.run("unshare --mount true", shell=True, capture_output=True).returncode:
        pytest.skip("it takes root's right to mount")
    ignored = (ROOT / "docker" / "Dockerfile.dockerignore").read_text().split()
    names = shutil.ignore_patterns(*map(os.path.basename, ignored))
    shutil.copytree(ROOT, tmp_path / "context", ignore=names)
    (tmp_path / "scratch").mkdir()
    script = [
        BASE,
        *steps((ROOT / "docker" / "Dockerfile").read_text(), tmp_path / "context"),
        as_user("mpirun -n 2 felod run demo.toml --out on_ranks", "felod", "/results"),
        # As on a cluster: this user can write to neither the install nor the home.
        as_user("felod demo --out homeless", "nobody", "/tmp", home="/root"),
        "cp -r image/results image/tmp/homeless ..",
    ]
    packages = os.path.relpath(site.getsitepackages()[0], sys.prefix)
    own = ("PMI", "PYTHON", "XDG", "TMP", "VIRTUAL_ENV")
    result = subprocess.run(
        ["unshare", "--mount", "bash", "-ec", "\n".join(script), "image"]
        + [sys.base_prefix, sys.prefix, packages],
        cwd=tmp_path,
        env={key: text for key, text in os.environ.items() if not key.startswith(own)} | OPEN_MPI,
        capture_output=True,
        text=True,
        timeout=1200,
    )
    assert result.returncode == 0, result.stdout[-2000:] + result.stderr
    assert "Matplotlib" not in result.stderr
    folders = ("results", "results/on_ranks", "homeless")
    summaries = [json.loads((tmp_path / each / "summary.json").read_text()) for each in folders]
    assert all((tmp_path / each / "solution.png").exists() for each in folders)
    pressures = [[well["pressure"] for well in each["wells"]] for each in summaries]
    assert pressures[1:] == [pytest.approx(pressures[0], rel=1e-6)] * 2
