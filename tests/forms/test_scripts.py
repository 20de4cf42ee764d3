"""Users' scripts and hard forms with both classes, on one and three ranks."""

import json

import pytest
from hard_forms import HARD, ITERATED
from scripts import OUTSIDE, SCRIPTS
from support import TESTS, launch

pytestmark = [pytest.mark.long, pytest.mark.ranks]

#: The scripts that the fine solver takes and the multiscale one does not.
NOT_NODAL = dict.fromkeys(["eddy_currents", "custom_element"], "not values at points")


@pytest.fixture(scope="module", params=[1, 3])
def results(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("scripts") / "results.json"
    script = TESTS / "scripts_on_ranks.py"
    launch("-m", "mpi4py", script, path, ranks=request.param)
    found = json.loads(path.read_text())
    assert all(each == [each[0]] * request.param for each in found.values())
    return {name: each[0] for name, each in found.items()}


def test_the_changed_line_gives_the_same_field(results):
    for name in SCRIPTS:
        found = results[f"{name} auto"]
        assert found["errors"] < 1e-6, name
        warned = [OUTSIDE[name] in text for text in found["warnings"]]
        assert warned == [True] * bool(OUTSIDE[name]), name


def test_the_multiscale_solver_is_accurate_or_refuses(results):
    for name in SCRIPTS:
        found = results[f"{name} multiscale"]
        assert found["warnings"] == [], name
        if cause := OUTSIDE[name] or NOT_NODAL.get(name):
            assert cause in found["refusal"], name
        else:
            assert found["errors"] < 0.02, name


@pytest.mark.parametrize(
    ("solver", "bounds"), [("auto", (1e-4, 1e-4)), ("multiscale", (0.01, 0.03))]
)
def test_hard_and_random_forms(results, solver, bounds):
    for name in [*HARD, *range(30)]:
        found = results[f"{name} {solver}"]
        energy, largest, reported = found["errors"]
        assert energy < bounds[0] and largest < bounds[1] and reported < bounds[0], name
        assert found["warnings"] == [], name


def test_one_rank_may_look_at_the_petsc_objects(results):
    assert max(results["one rank"]["errors"]) < 1e-6


def test_iterations_of_the_fine_solver(results):
    defaults = (f"{name} by default" for name in ("cube", "block", "floating"))
    for name in [*ITERATED, *defaults, "adjoint on the cycle", "adjoint on the basis"]:
        energy, largest, is_expected_method = results[f"{name} iterated"]["errors"]
        assert energy < 1e-6 and largest < 1e-6 and is_expected_method, name
