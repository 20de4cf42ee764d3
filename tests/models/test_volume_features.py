"""What finite volumes share with P1: files, changes, responses, fluxes, eigenpairs and time."""

import json

import meshio
import numpy as np
import pytest
import scipy.linalg
from decks import random_deck
from support import box, close
from volume_cases import CLOSED, SELF, grid_of, walled

import felod_dolfinx as felod
from felod_dolfinx.command.main import main
from felod_dolfinx.io import read_deck, write_solution
from felod_dolfinx.plots import plot_estimate

COARSE = {2: (15, 12), 3: (10, 6, 2)}


def same(found, expected, tolerance=1e-9):
    close(np.nan_to_num(found.u), np.nan_to_num(expected.u), tolerance)
    close(list(found.balance.values()), list(expected.balance.values()), tolerance)


def rock(shape, seed=0):
    return np.random.default_rng(seed).lognormal(0, 1, shape)


def dense_matrix(k, widths):
    """Two-point fluxes in 2D by plain loops, with the value zero on the whole boundary."""
    numbers, matrix = np.arange(k.size).reshape(k.shape), np.zeros((k.size, k.size))
    for cell in np.ndindex(k.shape):
        for axis in range(2):
            per_k = 2 * widths[1 - axis] / widths[axis]
            for step in (-1, 1):
                other = tuple(np.add(cell, step * np.eye(2, dtype=int)[axis]))
                within = 0 <= other[axis] < k.shape[axis]
                link = per_k / (1 / k[cell] + (1 / k[other] if within else 0))
                matrix[numbers[cell], numbers[cell]] += link
                if within:
                    matrix[numbers[cell], numbers[other]] -= link
    return matrix


@pytest.mark.parametrize("dim", [2, 3])
def test_a_loaded_stage_solves_no_patch_and_gives_the_same(dim, tmp_path):
    problem = walled(dim)
    solver = felod.VolumeSolver(problem, coarse=COARSE[dim], layers=1, fine_region="wells")
    for each in (solver, solver.with_coefficient(7.0, within=lambda x: x[1] > 0.9)):
        each.save(tmp_path / "stage")
        loaded = felod.VolumeSolver.load(tmp_path / "stage", each.problem)
        assert (loaded.patches_solved, loaded.dofs) == (0, each.dofs)
        same(loaded.solve(), each.solve())
    for other, options, cause in [
        (problem, {}, "coefficient"),
        (each.problem, {"layers": 2}, "layers"),
        (each.problem, {"coarse": [5] * dim}, "mesh"),
        (each.problem, {"solver": "fine"}, "offline file"),
    ]:
        with pytest.raises(felod.InputError, match=cause):
            felod.VolumeSolver.load(tmp_path / "stage", other, **options)


def test_a_stage_serves_other_sources_levels_and_controls(tmp_path):
    def problem(source, level, **control):
        wells = [felod.Well("w", (0.3, 0.6), 1e-4, **control)]
        boundary = {"xmin": felod.FixedValue(level), "ymax": felod.Conductance(2 * level, 3.0)}
        grid = grid_of(rock((48, 48)))
        return felod.VolumeProblem(grid, source, wells=wells, boundary=boundary, comm=SELF)

    options = {"coarse": (12, 12), "layers": 1}
    felod.VolumeSolver(problem(0.0, 1.0, rate=1.0), **options).save(tmp_path / "stage")
    other = problem(lambda x: x[0], -3.0, pressure=4.0)
    loaded = felod.VolumeSolver.load(tmp_path / "stage", other)
    same(loaded.solve(), felod.VolumeSolver(other, **options).solve())


@pytest.mark.parametrize("seed", range(4))
def test_a_changed_coefficient_equals_a_new_problem(seed):
    rng, values = np.random.default_rng(seed), rock((64, 64), seed)
    corner, wells = rng.integers(0, 58, 2), [felod.Well("w", rng.uniform(0, 1, 2), 1e-4, rate=1.0)]
    if seed == 0:  # the well's index changes too
        corner = np.minimum(58, 64 * np.array(wells[0].position)).astype(int)
    changed = values.copy()
    changed[corner[0] : corner[0] + 6, corner[1] : corner[1] + 6] *= 30

    def solver(k, **options):
        boundary = {"xmin": felod.FixedValue(1.0), "xmax": felod.Conductance(2.0, 3.0)}
        problem = felod.VolumeProblem(grid_of(k), 1.0, wells=wells, boundary=boundary, comm=SELF)
        return felod.VolumeSolver(problem, **options)

    within = felod.in_boxes([[corner / 64, (corner + 6) / 64]])
    for options in ({}, {"coarse": (16, 16), "layers": 1, "fine_region": "wells"}):
        old, new = solver(values, **options), solver(changed, **options)
        before = old.solve()
        for updated in (
            old.with_coefficient(grid_of(changed)),
            old.with_coefficient(grid_of(30 * values), within=within),
        ):
            same(updated.solve(), new.solve())
            assert updated.patches_solved <= 0.6 * new.patches_solved
        same(old.solve(), before, 1e-14)
    with pytest.raises(felod.InputError, match="not positive"):
        old.with_coefficient(-1.0)
    with pytest.raises(felod.InputError, match="inactive"):
        old.with_coefficient(grid_of(values, active=values > 0.5))


def test_a_decks_changed_permeability_equals_the_edited_deck(tmp_path):
    (tmp_path / "A.DATA").write_text(text := random_deck(0))
    factors = "MULTIPLY\nPERMX 3 /\nPERMY 3 /\nPERMZ 3 /\n/\nPROPS"
    (tmp_path / "B.DATA").write_text(text.replace("PROPS", factors))
    deck, edited = (read_deck(tmp_path / name, SELF) for name in ("A.DATA", "B.DATA"))
    found = felod.VolumeSolver(deck).with_coefficient(deck.coefficient.scaled(3)).solve()
    expected = felod.VolumeSolver(edited).solve()
    same(found, expected)
    assert found.wells != felod.VolumeSolver(deck).solve().wells


@pytest.mark.parametrize("options", [{}, {"coarse": (4, 4), "tolerance": 1e-11}])
def test_well_response_and_eigenpairs_against_dense_algebra(options):
    k, widths = rock((12, 16)), (1 / 12, 1 / 16)
    matrix, capacity = dense_matrix(k, widths), rock(k.shape, 1)
    cells = [(3, 4), (8, 11)]
    wells = [
        felod.Well(f"w{i}", (np.add(cell, 0.5) * widths).tolist(), 1e-4, rate=0.0)
        for i, cell in enumerate(cells)
    ]
    solver = felod.VolumeSolver(
        felod.VolumeProblem(grid_of(k), 2.0, wells=wells, comm=SELF), **options
    )

    at, inverse = np.ravel_multi_index(np.transpose(cells), k.shape), np.linalg.inv(matrix)
    peaceman = np.log(0.14 * np.hypot(*widths) / 1e-4) / (2 * np.pi * k.flat[at])
    response = solver.well_response()
    close(response.matrix, inverse[np.ix_(at, at)] + np.diag(peaceman))
    close(response.offset, 2 * np.prod(widths) * inverse[at].sum(axis=1))

    values, modes = felod.lowest_eigenpairs(solver, 3, capacity=grid_of(capacity))
    exact, vectors = scipy.linalg.eigh(matrix, np.diag(capacity.ravel() * np.prod(widths)))
    close(values, exact[:3])
    close(np.abs(modes[1].ravel()), np.abs(vectors[:, 1]), 1e-7)


def test_multiscale_eigenvalues_lie_just_above_those_of_the_discrete_laplacian():
    problem = felod.VolumeProblem(grid_of(np.ones((40, 40))), comm=SELF)
    found = felod.lowest_eigenpairs(felod.VolumeSolver(problem, coarse=(10, 10)), 4)[0]
    first, second = (80 * np.sin(np.pi * np.array([1, 2]) / 80)) ** 2
    excess = found / [2 * first, first + second, first + second, 2 * second] - 1
    assert 0 < excess.min() < excess.max() < 1e-3


@pytest.mark.parametrize("dim", [2, 3])
def test_flux_through_layers_in_series(dim):
    k, widths = rock(9), np.random.default_rng(1).dirichlet(np.ones(9))
    values = k.reshape(9, *[1] * (dim - 1)) * np.ones((9, 3, 2)[:dim])
    grid = grid_of(values, widths=[widths, [1, 2, 3], [2, 1]][:dim])
    ends = {"xmin": felod.FixedValue(3.0), "xmax": felod.FixedValue(1.0)} | CLOSED
    problem = felod.VolumeProblem(grid, boundary=ends, comm=SELF)
    flux = felod.darcy_flux(felod.VolumeSolver(problem).solve())
    harmonic = 1 / (widths @ (1 / k))
    close(flux.velocity, np.broadcast_to(2 * harmonic * np.eye(dim)[0], flux.velocity.shape))
    close(felod.effective_permeability(problem), [harmonic, *[widths @ k] * (dim - 1)])


@pytest.mark.parametrize("shape", [(40, 30), (16, 14, 12)])
def test_a_multiscale_solutions_flux_balances_in_every_cell(shape):
    dim, well = len(shape), felod.Well("w", (0.3, 0.6), 1e-4, pressure=-2.0)
    boundary = {"xmin": felod.FixedFlux(0.5), "ymax": felod.Conductance(1.0, 2.0)}
    problem = felod.VolumeProblem(
        grid_of(rock(shape)), lambda x: x[0], wells=[well], boundary=boundary, comm=SELF
    )
    solver = felod.VolumeSolver(problem, coarse=[count // 2 for count in shape], layers=1)
    flows = felod.darcy_flux(solution := solver.solve()).flows
    leaving = sum(np.diff(flows[axis], axis=axis) for axis in range(dim))
    leaving -= problem.midpoints[:, 0].reshape(shape) / np.prod(shape)
    cells = tuple(solution.inflow("w")[0].T)
    assert leaving[cells].sum() == pytest.approx(solution.wells["w"].rate, rel=1e-9)
    leaving[cells] = 0.0
    assert np.abs(leaving).max() < 1e-11
    assert flows[0][0].sum() == pytest.approx(-0.5)


@pytest.mark.parametrize("options", [{}, {"coarse": (4, 4), "tolerance": 1e-10}])
def test_a_source_that_varies_in_time_against_dense_steps(options):
    k, times = rock((12, 16)), np.array([0.01, 0.03, 0.04])
    problem = felod.VolumeProblem(grid_of(k), comm=SELF)
    solver = felod.VolumeSolver(problem, **options)
    history = felod.solve_transient(
        solver, times, capacity=2.0, source=lambda x, t: x[1] * t, substeps=False
    )
    matrix, u = dense_matrix(k, (1 / 12, 1 / 16)) * k.size, np.zeros(k.size)
    for end, step in zip(times, np.diff(times, prepend=0), strict=True):
        load = problem.midpoints[:, 1] * (end - step / 2) + 2 * u / step
        u = np.linalg.solve(matrix + 2 / step * np.eye(k.size), load)
    close(history.final.u.ravel(), u, 1e-8)


def test_an_array_as_the_reference_gives_the_errors_of_its_solution():
    wells = [felod.Well("w", (0.3, 0.6), 1e-4, rate=1.0)]
    problem = felod.VolumeProblem(grid_of(rock((48, 48))), 1.0, wells=wells, comm=SELF)
    found = felod.VolumeSolver(problem, coarse=(12, 12), layers=1).solve()
    exact = felod.VolumeSolver(problem, tolerance=1e-9).solve()
    assert (found.iterations, exact.iterations > 2) == (0, True)
    whole, in_cells = (felod.relative_errors(found, each) for each in (exact, exact.u))
    assert (in_cells.l2, in_cells.linf) == pytest.approx((whole.l2, whole.linf))
    assert 0.99 * whole.energy < in_cells.energy <= whole.energy  # it lacks the link to the bore


def test_a_function_may_give_the_whole_diagonal():
    solver = felod.VolumeSolver(felod.VolumeProblem(grid_of(rock((8, 8))), 1.0, comm=SELF))
    listed = solver.with_coefficient([lambda x: 1 + x[0], lambda x: 1 + x[1]])
    same(solver.with_coefficient(lambda x: 1 + x[:2]).solve(), listed.solve())


def test_another_solvers_flux_or_estimate_is_refused(tmp_path):
    problem = felod.VolumeProblem(grid_of(rock((12, 12))), 1.0, comm=SELF)
    volumes = felod.VolumeSolver(problem, coarse=(4, 4)).solve()
    p1 = felod.FELOD(felod.DiffusionProblem(felod.TwoScaleMesh(box([3, 3]), 2), 1.0, 1.0)).solve()
    for one, other in ((volumes, p1), (p1, volumes)):
        estimate = felod.estimate_error(other, warn_above=1)
        with pytest.raises(felod.InputError, match="another problem"):
            write_solution(tmp_path / "u.xdmf", one, flux=felod.darcy_flux(other))
        with pytest.raises(felod.InputError, match="another solver"):
            write_solution(tmp_path / "u.xdmf", one, estimate=estimate)
        with pytest.raises(felod.InputError, match="another solver"):
            plot_estimate(tmp_path / "u.png", one, estimate)


def test_the_case_file_has_the_same_outputs_as_with_p1(tmp_path):
    (tmp_path / "case.toml").write_text("""
        mesh = { size = [2, 1], cells = [8, 4], refinement = 5 }
        coefficient.value = [3, 5]
        source.value = 1
        method = { scheme = "finite_volume", offline_file = "stage" }
        time = { step = 0.01, steps = 4 }
        [output]
        series = 2
        darcy_flux = true
        eigenvalues = 1
        effective_permeability = true
        basis_function = [1, 0.5]""")
    summaries = []
    for _ in range(2):  # the second run loads the file of the first
        assert main(["run", str(tmp_path / "case.toml"), "--out", str(tmp_path / "out")]) == 0
        summaries.append(json.loads((tmp_path / "out" / "summary.json").read_text()))
    assert summaries[0]["balance"] == pytest.approx(summaries[1]["balance"])
    assert summaries[1]["eigenvalues"] == pytest.approx([np.pi**2 * (3 / 4 + 5)], rel=5e-3)
    assert summaries[1]["effective_permeability"] == pytest.approx([3, 5], rel=1e-3)
    assert {"series.xdmf", "basis_function.png", "estimate.png"} <= set(summaries[1]["files"])
    assert meshio.read(tmp_path / "out" / "solution.vtu").cell_data["darcy_flux"][0].any()
