"""Failures of the machine: they must end cleanly, and leave earlier results whole."""

import signal
import subprocess

import pytest
from support import ROOT, TESTS, box, command, launch, rough

import felod_dolfinx as felod

CASE = """
mesh = { size = [1.0, 1.0], cells = [6, 6], refinement = 8 }
coefficient.value = 1.0
wells = [{ name = "w", position = [0.5, 0.5], radius = 1e-3, rate = 1.0 }]
"""
RUN = "import sys; from felod_dolfinx.command.main import main; {}; sys.exit(main(sys.argv[1:]))"


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """The arguments of a run that has already left its results, and those results."""
    folder = tmp_path_factory.mktemp("faults")
    (folder / "case.toml").write_text(CASE)
    arguments = ["run", folder / "case.toml", "--out", folder / "out"]
    launch("-m", "felod_dolfinx", *arguments)
    return arguments, folder / "out"


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.long
@pytest.mark.ranks
def test_full_disk(finished, ranks):
    arguments, out = finished
    before = contents(out)
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (60000, 60000))"
    result = launch("-c", RUN.format(limit), *arguments, ranks=ranks, check=False)
    assert result.returncode == 2
    assert result.stderr.count("felod: error: Cannot write") == 1
    assert "Traceback" not in result.stderr
    assert contents(out) == before
    assert len(list(out.iterdir())) == len(before)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
@pytest.mark.long
def test_signal_while_writing(finished, number):
    arguments, out = finished
    before = contents(out)
    pause = "import signal, time, felod_dolfinx.command.report as report; "
    pause += "signal.signal(2, signal.default_int_handler); "  # a background job ignores SIGINT
    pause += "report.write_wells = lambda *a: (print(flush=True), time.sleep(500))"
    with subprocess.Popen(
        command("-c", RUN.format(pause), *arguments), stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as process:
        process.stdout.readline()
        process.send_signal(number)
        assert b"Traceback" not in process.communicate(timeout=120)[1]
    assert process.returncode != 0
    assert contents(out) == before
    if number == signal.SIGKILL:
        launch("-m", "felod_dolfinx", *arguments)
        assert len(list(out.iterdir())) == len(before)


def test_crash_on_one_rank_ends_all(finished):
    crash = "import felod_dolfinx.command.run as run; from mpi4py import MPI; "
    crash += "run.estimate_error = [run.estimate_error, None][MPI.COMM_WORLD.rank]"
    result = launch("-c", RUN.format(crash), *finished[0], ranks=2, check=False)
    assert result.returncode != 0
    assert "TypeError" in result.stderr


@pytest.mark.long
def test_lock_of_a_killed_compilation(finished, tmp_path):
    cache = {"XDG_CACHE_HOME": str(tmp_path)}
    launch("-m", "felod_dolfinx", *finished[0], env=cache)
    markers = list(tmp_path.rglob("*.c.cached"))
    assert markers
    markers[0].unlink()
    launch("-m", "felod_dolfinx", *finished[0], env=cache)
    assert markers[0].exists()


def test_complex_petsc_is_refused(finished):
    pretend = "import numpy; from petsc4py import PETSc; PETSc.ScalarType = numpy.complex128"
    result = launch("-c", RUN.format(pretend), *finished[0], ranks=2, check=False)
    assert result.returncode == 2
    assert "complex128 scalars" in result.stderr


def test_import_without_dolfinx_says_how_to_get_it():
    result = launch(
        "-c", "import sys; sys.modules['dolfinx'] = None; import felod_dolfinx", check=False
    )
    assert "needs DOLFINx" in result.stderr
    assert "conda" in result.stderr


def test_offline_stage_too_large_for_memory(monkeypatch):
    problem = felod.DiffusionProblem(felod.TwoScaleMesh(box([32, 32]), 4), 1.0)
    monkeypatch.setenv("FELOD_MEMORY_GB", "0.001")
    with pytest.raises(felod.InputError, match="offline stage needs about .* limit is 0.001 GB"):
        felod.FELOD(problem)


@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "lu"},
        {"ksp_type": "gmres"},
        {"patch_pc_type": "cholesky", "coarse_pc_type": "jacobi"},
    ],
)
@pytest.mark.parametrize("patch_solver", ["condensed", "submesh"])
def test_petsc_options(options, patch_solver):
    problem = felod.DiffusionProblem(
        felod.TwoScaleMesh(box([5, 5]), 4, lambda x: x[0] < 0.2), rough, 1.0
    )
    found = felod.FELOD(problem, patch_solver=patch_solver, petsc_options=options).solve()
    assert felod.relative_errors(found, felod.FELOD(problem).solve()).energy < 1e-9
    for bad in ({"ksp_type": "preonly", "pc_type": "jacobi"}, {"pc_type": "unheard_of"}):
        with pytest.raises(felod.SolverError, match="patch"):
            felod.FELOD(problem, patch_solver=patch_solver, petsc_options=bad)


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.long
@pytest.mark.ranks
def test_petsc_without_mumps(ranks):
    launch("-m", "mpi4py", TESTS / "long_runs.py", "no_mumps", ranks=ranks)


@pytest.mark.long
@pytest.mark.ranks
def test_many_forms_exhaust_nothing():
    launch("-m", "mpi4py", TESTS / "long_runs.py", "many_forms", ranks=2)


@pytest.mark.long
@pytest.mark.ranks
def test_many_solvers_exhaust_nothing():
    launch("-m", "mpi4py", TESTS / "long_runs.py", "many_solvers", ranks=2)


@pytest.mark.long
@pytest.mark.ranks
@pytest.mark.parametrize("ranks", [1, 2])
def test_many_nonlinear_problems_exhaust_nothing(ranks):
    launch("-m", "mpi4py", TESTS / "long_runs.py", "many_nonlinear_problems", ranks=ranks)


@pytest.mark.long
def test_more_than_2048_patches_on_submeshes():
    launch("-m", "mpi4py", TESTS / "long_runs.py", "many_patches", ranks=1)


def test_launcher_says_what_is_missing(tmp_path):
    (tmp_path / "docker").mkdir()
    for name in ("run", "pyproject.toml", "docker/constraints.txt"):
        (tmp_path / name).write_bytes((ROOT / name).read_bytes())
    for setting, cause in (
        ("CC=no-such-compiler", "no C compiler"),
        ("FELOD_PYTHON=false", "no Python 3.12"),
    ):
        result = subprocess.run(
            ["env", setting, "bash", tmp_path / "run", "true"], capture_output=True, text=True
        )
        assert result.returncode == 1
        assert cause in result.stderr
