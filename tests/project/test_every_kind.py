"""The table of public names by kinds of problem, on one rank and on two."""

import functools
import importlib
import json
import re
import runpy

from mpi4py import MPI

import numpy as np
import pytest
from every_kind import CALLS, KINDS, REFUSED, WITH_FUNCTIONS, loaded, results_of, setting
from support import ROOT, launch, quiet

#: What states a problem, reads data or reports a fault. None takes a problem or a solution.
NO_PROBLEM = """Preconditioner
    Conductance DiffusionProblem FelodError FelodWarning FixedFlux FixedValue Grid
    InputError LinearProblem MeshFile Region Solution SolverError TwoScaleMesh
    VolumeProblem Well coarse_cell_function lognormal_field read_deck read_grid read_mesh
    read_scenarios read_series Series
    buckling_loads Elastic effective_tensor mesh_of_image read_image"""
#: The UFL forms, which need a mesh with Γ, and the matrix in the entry ReferenceSolver.
OWN_MEMBERS = {".forms", ".matrix"}


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    folder = tmp_path_factory.mktemp("alone")
    return functools.cache(lambda kind: results_of(kind, MPI.COMM_SELF, folder))


def check(kind, results, ranks):
    for name, found in results.items():
        words, reason = REFUSED.get(name, ([], ""))
        if any(set(word.split()) <= set(kind.split()) for word in words):
            assert [bool(re.search(reason, str(text))) for text in found] == [True] * ranks, (
                name,
                found,
            )
        else:
            assert found and not isinstance(found[0], str), (name, found)
            assert np.isfinite(found).all(), name
            is_exact = kind.endswith(" fine") or kind.startswith("form")  # its patches cover all
            assert any(found) or (name == "estimate_error" and is_exact), name


def test_every_public_name_is_in_the_table():
    manual = runpy.run_path(ROOT / "docs" / "public.py")
    names = {
        name for module in manual["MODULES"] for name in importlib.import_module(module).__all__
    }
    assert names - set(NO_PROBLEM.split()) == {name for name in CALLS if name[0] != "."}
    classes = "FELOD", "LinearProblem", "ReferenceSolver", "Solution", "VolumeSolver"
    members = {f".{member}" for name in classes for member in manual["MEMBERS"][name]}
    assert members - OWN_MEMBERS == {name for name in CALLS if name[0] == "."}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.long
def test_each_call_works_or_says_why_not(alone, kind):
    check(kind, alone(kind), 1)


@quiet
@pytest.mark.long
@pytest.mark.ranks
@pytest.mark.parametrize("cells", ["even", "lopsided"])
def test_two_ranks_give_the_same(alone, cells, tmp_path):
    launch("-m", "mpi4py", ROOT / "tests" / "every_kind.py", tmp_path, cells, ranks=2)
    for kind, results in json.loads((tmp_path / "results.json").read_text()).items():
        check(kind, results, 2)
        for name, found in results.items():
            if not isinstance(found[0], str):
                assert found == pytest.approx(alone(kind)[name], rel=1e-7, abs=1e-10), (kind, name)
        if not kind.endswith("fine"):  # one rank loads the offline file that two wrote
            one = setting(kind, MPI.COMM_SELF, tmp_path)
            found = loaded(one, tmp_path / f"{kind} 2 stage")
            assert found == pytest.approx(results[".solve"], rel=1e-7), kind


@pytest.mark.long
@pytest.mark.ranks
def test_a_function_that_fails_on_one_rank_fails_on_all(tmp_path):
    launch("-m", "mpi4py", ROOT / "tests" / "every_kind.py", tmp_path, "failing", ranks=2)
    results, called = json.loads((tmp_path / "results.json").read_text()), set()
    for kind, found in results.items():
        for name, (raised, has_failed) in found.items():
            assert raised == [has_failed] * 2, (kind, name)
            called |= {name} if has_failed else set()
    assert called == set(WITH_FUNCTIONS)


@pytest.mark.long
@pytest.mark.ranks
def test_ranks_with_no_cell_give_the_same(tmp_path):
    for ranks in (1, 3):
        launch("-m", "mpi4py", ROOT / "tests" / "empty_ranks.py", tmp_path, ranks=ranks)
    one, three = (json.loads((tmp_path / f"{ranks}.json").read_text()) for ranks in (1, 3))
    assert three == pytest.approx(one, rel=1e-6, abs=1e-10)
