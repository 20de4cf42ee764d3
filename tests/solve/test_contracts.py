"""What the library promises whatever the problem: kept values, and PETSc options as in DOLFINx."""

import fcntl

from petsc4py import PETSc

import dolfinx
import numpy as np
import pytest
from support import box, close, launch, rough

import felod_dolfinx as felod

WELLS = [felod.Well("w", (0.2, 0.3), 1e-3, rate=1.0)]


@pytest.fixture(scope="module")
def problem():
    mesh = felod.TwoScaleMesh(box([5, 5]), 4, felod.around(WELLS, layers=0))
    return felod.DiffusionProblem(mesh, rough, 1.0, wells=WELLS)


@pytest.mark.parametrize("inactive", [False, True])
def test_problem_keeps_the_values_it_was_built_with(inactive):
    coarse = box([4, 4])
    constant = dolfinx.fem.Constant(coarse, 1.0)
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(coarse, ("Lagrange", 1)))
    function.x.array[:] = 2.0
    grid = felod.Grid(
        np.ones((4, 4)), active=np.arange(16).reshape(4, 4) != (6 if inactive else -1)
    )

    def built(value, flux):
        boundary = {"xmin": felod.FixedValue(value), "ymin": felod.FixedFlux(flux)}
        return felod.DiffusionProblem(felod.TwoScaleMesh(coarse, 4), grid, value, boundary=boundary)

    changing, steady = built(constant, function), built(1.0, 2.0)
    early = felod.FELOD(changing)
    constant.value, function.x.array[:] = 7.0, -3.0
    expected = felod.FELOD(steady.with_coefficient(grid.scaled(2.0))).solve().u.x.array
    for solver in (early, felod.FELOD(changing)):
        close(solver.with_coefficient(grid.scaled(2.0)).solve().u.x.array, expected)


def test_grid_for_a_region_need_not_cover_the_wells(problem):
    grid = felod.Grid([[5.0]], bounds=[(0.6, 0.6), (1.0, 1.0)])
    changed = problem.with_coefficient(grid, within=felod.in_boxes([grid.bounds]))
    merged = problem.with_coefficient(lambda x: np.where((x[:2] > 0.6).all(axis=0), 5.0, rough(x)))
    found, expected = (felod.FELOD(each).solve().wells["w"].pressure for each in (changed, merged))
    assert found == pytest.approx(expected, rel=1e-12)


def test_unused_option_is_named(problem):
    calls = [
        lambda **options: felod.FELOD(problem, **options),
        lambda **options: felod.ReferenceSolver(problem, **options),
        lambda **options: felod.solve_transient(felod.FELOD(problem), [1.0], **options),
        lambda **options: felod.lowest_eigenpairs(felod.FELOD(problem), 1, **options),
        lambda **options: felod.darcy_flux(felod.FELOD(problem).solve(), **options),
    ]
    for call in calls:
        with pytest.warns(felod.FelodWarning, match="PETSc options: ksp_tpye, patch_pc_tpye[.]"):
            call(petsc_options={"ksp_tpye": "cg", "pc_type": "lu", "patch_pc_tpye": "lu"})


@pytest.mark.parametrize("options", [{}, {"patch_solver": "submesh"}, {"layers": "ideal"}])
def test_options_of_a_dolfinx_script_stay_off_the_saddle_points(problem, options):
    chosen = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-12}
    found = felod.FELOD(problem, petsc_options=chosen, **options).solve()
    close(found.u.x.array, felod.FELOD(problem, **options).solve().u.x.array, 1e-8)


def test_database_is_read_and_left_as_it_was(problem):
    database = PETSc.Options()
    database["mine_coarse_ksp_max_it"], database["mine_coarse_pc_type"] = 1, "jacobi"
    before = database.getAll()
    try:
        felod.FELOD(problem)
        with pytest.raises(felod.SolverError, match="coarse.*after 1 iterations"):
            felod.FELOD(problem, petsc_options_prefix="mine_")
        felod.FELOD(problem, petsc_options_prefix="mine_", petsc_options={"coarse_ksp_max_it": 999})
        assert database.getAll() == before
    finally:
        del database["mine_coarse_ksp_max_it"], database["mine_coarse_pc_type"]


def test_flags_and_the_environment():
    script = """if True:
        import felod_dolfinx as felod, dolfinx
        from mpi4py import MPI
        mesh = felod.TwoScaleMesh(dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 3, 3), 3)
        options = {"coarse_ksp_view": True, "patch_ksp_view": False, "coarse_ksp_monitor": None}
        problem = felod.DiffusionProblem(mesh, 1.0, 1.0)
        felod.FELOD(problem, petsc_options=options).solve()
        felod.solve_reference(problem)
    """
    result = launch("-c", script, env={"PETSC_OPTIONS": "-felod_reference_ksp_converged_reason"})
    assert "KSP Object: (felod_coarse_)" in result.stdout
    assert "Linear felod_reference_ solve converged" in result.stdout
    assert "felod_patch_" not in result.stdout
    assert "unused" not in result.stdout + result.stderr
    assert "FelodWarning" not in result.stderr


def test_compiled_forms_take_no_lock(problem, monkeypatch):
    felod.FELOD(problem, patch_solver="submesh", layers=1, cluster_size=2)
    locks = []
    monkeypatch.setattr(fcntl, "flock", lambda *arguments: locks.append(arguments))
    felod.FELOD(problem, patch_solver="submesh", layers=1, cluster_size=2)
    assert locks == []
