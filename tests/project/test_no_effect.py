"""An argument that has no effect says so."""

import form_cases
import numpy as np
import pytest
from support import box

import felod_dolfinx as felod


def p1(fitted=False, region=None):
    mesh = felod.TwoScaleMesh(box([3, 3]), 3, region)
    if fitted:
        mesh = felod.TwoScaleMesh.from_fine(box([9, 9]), (3, 3), felod.around([(0.1, 0.1)]))
    return felod.DiffusionProblem(mesh, 1.0, 1.0)


def form(**options):
    case = form_cases.poisson(box([6, 6]))
    return felod.LinearProblem(case.a, case.L, bcs=case.bcs, **options)


def volumes():
    return felod.VolumeProblem(felod.Grid(np.ones((4, 4)), bounds=[(0, 0), (1, 1)]), 1.0)


CALLS = [
    ("penalty", lambda: felod.FELOD(p1(fitted=True), penalty=20)),
    ("preset", lambda: felod.FELOD(p1(fitted=True), preset="paper")),
    ("preset", lambda: felod.ReferenceSolver(p1(fitted=True), preset="paper")),
    ("penalty", lambda: felod.FELOD(p1(), penalty=20)),
    ("well_model", lambda: felod.FELOD(p1(), well_model="peaceman")),
    ("well_responses", lambda: felod.FELOD(p1(), well_responses=True)),
    ("cluster_size", lambda: felod.FELOD(p1(), layers="ideal", cluster_size=2)),
    (
        "penalty and well_model",
        lambda: felod.ReferenceSolver(volumes(), penalty=5, well_model="peaceman"),
    ),
    ("preset", lambda: felod.solve_reference(form(), preset="paper")),
    ("tolerance", lambda: form(solver="fine", tolerance=0.1)),
    ("source_correctors", lambda: form(source_correctors=False)),
    ("fine_steps", lambda: felod.solve_transient(form(), [1.0], fine_steps=False)),
    ("observe_every", lambda: felod.solve_transient(form(), [1.0], observe_every=2)),
    ("observe_every", lambda: felod.solve_waves(form(solver="fine"), [1.0], observe_every=2)),
    ("layers", lambda: felod.effective_permeability(p1().mesh, 1.0, bounds=True, layers=2)),
]


@pytest.mark.parametrize(("name", "call"), CALLS)
def test_the_warning_names_the_argument(name, call):
    with pytest.warns(felod.FelodWarning, match=f"{name}.* ha(s|ve) no effect, as"):
        call()
