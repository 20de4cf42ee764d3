"""Other releases and builds of DOLFINx, and the room for caches."""

import os
import re
import sys
import tempfile
import tomllib
from pathlib import Path

import pytest
from support import ROOT, TESTS, launch

import felod_dolfinx as felod
from felod_dolfinx.runtime import stack


@pytest.mark.parametrize("version", ["0.10.0", "0.12.0.dev0", "0.110.0"])
def test_another_dolfinx_gets_one_message(version, monkeypatch):
    monkeypatch.setattr("dolfinx.__version__", version)
    with pytest.raises(ImportError, match=f"needs DOLFINx 0.11 .* this is DOLFINx {version}"):
        stack.require_dolfinx()


def test_that_message_comes_before_any_other_import():
    script = "import mpi4py.MPI, dolfinx; dolfinx.__version__ = '0.10.0'; del dolfinx.fem\n"
    result = launch("-c", f"{script}import felod_dolfinx", check=False)
    assert result.stderr.splitlines()[-1].startswith("ImportError: felod_dolfinx needs DOLFINx")


def test_one_module_reaches_the_cpp_layer():
    sources = (ROOT / "felod_dolfinx").rglob("*.py")
    found = [path.name for path in sources if re.search(r"_cpp_object|\.cpp\b", path.read_text())]
    assert found == ["cpp_layer.py"]


def test_the_version_is_one():
    assert f"\nversion: {felod.__version__}\n" in (ROOT / "CITATION.cff").read_text()
    assert felod.__version__ in (ROOT / "docs" / "upgrading.md").read_text()
    description = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["description"]
    assert felod.__doc__ == f"{description}."


@pytest.mark.parametrize("fault", [None, "open to others", "a link"])
def test_code_is_cached_only_where_no_one_else_writes(fault, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    usual = tmp_path / f"felod_dolfinx-{os.getuid()}"
    if fault == "a link":
        usual.symlink_to(tempfile.mkdtemp())
    elif fault:
        usual.mkdir()
        usual.chmod(0o777)
    folder = Path(stack._private_folder())
    assert (folder == usual) == (fault is None)
    assert folder.lstat().st_mode & 0o777 == 0o700


@pytest.mark.long
@pytest.mark.parametrize("ranks", [1, pytest.param(3, marks=pytest.mark.ranks)])
def test_a_complex_build(ranks, tmp_path, monkeypatch):
    if not (python := os.environ.get("FELOD_COMPLEX_PYTHON")):
        pytest.skip("FELOD_COMPLEX_PYTHON names no interpreter with a complex PETSc")
    monkeypatch.setattr(sys, "executable", python)
    assert "all pass" in launch(TESTS / "on_complex_petsc.py", ranks=ranks, cwd=tmp_path).stdout
