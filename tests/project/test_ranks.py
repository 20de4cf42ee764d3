"""One to four ranks give the same numbers and the same errors."""

import json
import re

import pytest
from support import TESTS, launch

pytestmark = [pytest.mark.long, pytest.mark.ranks]

CAUSES = {
    "raises": "InputError.*ZeroDivisionError",
    "marker": "InputError.*ZeroDivisionError",
    "negative": "InputError.*positive definite",
    "source": "InputError.*not finite",
    "outside": "InputError.*outside the domain",
    "cells": "InputError.*quadrilateral",
    "patch": "SolverError.*patch.*did not converge",
    "coarse": "SolverError.*coarse.*did not converge",
    "reference": "SolverError.*reference.*did not converge",
    "missing": "InputError.*No such file",
    "unwritable": "InputError.*Cannot write",
    "wells": "InputError.*differ between the ranks",
}


def results_of(script, folder, counts):
    found = {}
    for ranks in counts:  # each run also loads the offline stages that the earlier ones saved
        launch("-m", "mpi4py", TESTS / script, folder, ranks=ranks)
        found[ranks] = json.loads((folder / f"{ranks}.json").read_text())
    return found


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return results_of("on_ranks.py", tmp_path_factory.mktemp("ranks"), (2, 1, 3))


@pytest.mark.parametrize(
    "script",
    [
        f"{name}_on_ranks.py"
        for name in ("forms", "regions", "vibrations", "coupled", "cycle", "images")
    ],
)
def test_other_fine_models_agree_and_fail_alike(tmp_path, script):
    found = results_of(script, tmp_path, (2, 1, 4))
    for ranks in (2, 4):
        for name, expected in found[1].items():
            if name.startswith("fault"):
                cause, *messages = found[ranks][name]
                assert [bool(re.search(cause, text)) for text in messages] == [True] * ranks, name
            else:
                is_stiff = name.startswith("compact") or script.startswith(("regions", "coupled"))
                digits = 1e-7 if is_stiff else 1e-9
                digits = 1e-3 if name.startswith("roughly") else digits
                assert found[ranks][name] == pytest.approx(expected, rel=digits), (name, ranks)


@pytest.mark.parametrize("ranks", [2, 3])
def test_rank_counts_agree(results, ranks):
    for name, expected in results[1].items():
        if not name.startswith("fault"):
            assert results[ranks][name] == pytest.approx(expected, rel=1e-9, abs=1e-11), name


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_patch_solvers_agree(results, ranks):
    names = [name for name in results[ranks] if name.endswith("submesh")]
    assert len(names) == 8
    for name in names:
        expected = results[ranks][name.replace("submesh", "condensed")]
        assert results[ranks][name] == pytest.approx(expected, rel=1e-9), name


def test_ghost_layer_does_not_matter(results):
    assert results[3]["ghosts none"] == pytest.approx(results[3]["ghosts shared_facet"], rel=1e-12)


@pytest.mark.parametrize("ranks", [2, 3])
@pytest.mark.parametrize("fault", CAUSES)
def test_every_rank_raises(results, ranks, fault):
    messages = results[ranks][f"fault {fault}"]
    assert len(messages) == ranks
    assert all(re.match(CAUSES[fault], message) for message in messages), messages
