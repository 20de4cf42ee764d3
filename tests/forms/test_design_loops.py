"""A linear form that changes in Ω₁, beside SciPy's solution of DOLFINx's matrix."""

import numpy as np
import pytest
from design_cases import WAYS, Part
from nonlinear_cases import ball, side, square
from support import close

import felod_dolfinx as felod
from felod_dolfinx.forms import kept
from felod_dolfinx.linalg import costs
from felod_dolfinx.models.form import model

EACH_WAY = pytest.mark.parametrize("way", WAYS)


@pytest.fixture(autouse=True)
def assemblies(monkeypatch, way):
    """Count those of the whole matrix."""
    monkeypatch.setattr(costs, "SMALL", 0)
    monkeypatch.setattr(costs.Costs, "elimination_pays", way == "elimination")
    counted = []
    for kind in (model.FormModel, kept.BlockOperator):

        def init(self, *arguments, own=kind.__init__):
            counted.append(self)
            own(self, *arguments)

        monkeypatch.setattr(kind, "__init__", init)
    return counted


@EACH_WAY
@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_a_change_in_the_region_keeps_the_basis(way, sign, assemblies):
    part = Part(square(48), sign)
    problem = part.problem(way)
    problem.solve()
    for step, _ in enumerate(part.changes()):
        assemblies.clear()
        problem.solve()
        assert problem.settings["method"] == way and not (assemblies and not WAYS[way])
        if way == "plain":
            close(problem.u.x.array, part.problem(way).solve().x.array, 1e-3)
        else:
            assert part.error(problem) <= (problem.error or 1e-7) <= 0.01
            # On wide patches, the new load of the third step gets its correctors.
            assert problem.patches_solved == 0 or (way, step) == ("iterated", 2)
    assert felod.estimate_error(problem).energy == pytest.approx(part.error(problem), 0.2, 1e-7)


@EACH_WAY
def test_a_change_elsewhere_is_not_missed(way, assemblies):
    part = Part(square(48))
    problem = part.problem(way)
    problem.solve()

    def shift():
        part.mesh.geometry.x[ball(0.05, (0.2, 0.2, 0))(part.mesh.geometry.x.T), 0] += 0.004

    for change in (
        lambda: part.k.x.array.put(np.argmax(part.x[0] + part.x[1]), 0.01),
        lambda: part.outer.value.fill(2.0),
        shift,
        lambda: part.bcs.__setitem__(0, side(problem.u.function_space, 1, part.g)),
    ):
        part.inner.value *= 2
        problem.solve()
        assemblies.clear()
        change()
        problem.solve()
        assert assemblies and part.error(problem) <= (problem.error or 0.02)


@pytest.mark.parametrize("way", ["elimination", "compact", "iterated"])
def test_a_region_that_cuts_the_body_in_two(way):
    part, strip = Part(square(48)), lambda x: abs(x[0] - 0.5) < 0.13
    problem = part.problem(way, strip)
    problem.solve()
    for _ in range(2):
        part.k.x.array[abs(part.x[0] - 0.5) < 0.03] *= 1e-4
        problem.solve()
        assert part.error(problem) <= problem.error + 1e-6 <= 0.01


@EACH_WAY
@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("inner", -1.0, "not positive definite"),
        ("inner", np.nan, "not finite"),
        ("wind", 5.0, "not symmetric"),
    ],
)
def test_a_bad_change_is_refused_and_outlived(way, name, value, cause):
    part = Part(square(32))
    problem = part.problem(way)
    problem.solve()
    getattr(part, name).value = value
    with pytest.raises(felod.InputError, match=cause):
        problem.solve()
    part.inner.value, part.wind.value = 3.0, 0.0
    problem.solve()
    assert part.error(problem) <= (0.02 if way == "plain" else problem.error or 1e-10)
