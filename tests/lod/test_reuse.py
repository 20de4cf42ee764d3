"""Saving and loading the offline stage, and local changes of the coefficient."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from stored_cases import CASES, cut, form, moments_of, numbers_of, quadratic, stray_hats
from support import TESTS, box, close, quiet, rough, unstructured

import felod_dolfinx as felod

STORED = TESTS / "stored" / "format_1.npz"
RESULTS = json.loads(STORED.with_name("format_1_results.json").read_text())
WELLS = [felod.Well("w", (0.2, 0.3), 1e-3, rate=1.0)]


def make_problem(
    coarse=None, refinement=4, coefficient=rough, region=None, value=1.0, boundary=None
):
    mesh = felod.TwoScaleMesh(
        coarse or box([6, 6]), refinement, region or felod.around(WELLS, layers=0)
    )
    boundary = boundary or {"xmax": felod.FixedValue(value), "ymax": felod.FixedFlux(0.5)}
    return felod.DiffusionProblem(mesh, coefficient, 1.0, wells=WELLS, boundary=boundary)


def same(first, second):
    one, other = first.solve(), second.solve()
    close(one.u.x.array, other.u.x.array)
    close(list(one.boundary_flux.values()), list(other.boundary_flux.values()))
    assert one.wells["w"].pressure == pytest.approx(other.wells["w"].pressure, rel=1e-9)


def test_stored_file_of_format_1_opens():
    problem = make_problem()
    loaded = felod.FELOD.load(STORED, problem)
    assert loaded.patches_solved == 0
    same(loaded, felod.FELOD(problem, layers=1, cluster_size=2))


@pytest.mark.parametrize("fitted", [False, True])
def test_a_stored_file_whose_markers_took_whole_cells_gives_the_present_solution(fitted, tmp_path):
    problem, options = cut(fitted)
    loaded = felod.FELOD.load(STORED.with_name(f"format_1_cut{'_from_fine' * fitted}.npz"), problem)
    close(loaded.solve().u.x.array, felod.FELOD(problem, **options).solve().u.x.array)
    loaded.save(tmp_path / "new.npz")
    assert felod.FELOD.load(tmp_path / "new.npz", problem).patches_solved == 0
    with pytest.raises(felod.InputError, match="made for another"):
        felod.FELOD.load(tmp_path / "new.npz", problem.with_coefficient(2.0))


@pytest.mark.parametrize("name", ["paper", "three_d", "hole", "from_fine", "nonmatching"])
def test_released_files_give_the_released_results(name):
    problem, options = CASES[name]()
    loaded = felod.FELOD.load(STORED.with_stem(f"format_1_{name}"), problem, **options)
    assert loaded.patches_solved == 0
    # On a user's fine mesh, a new basis has the consistent mass matrix in its constraints.
    for solver in (loaded, felod.FELOD(problem, **options))[: 1 if name == "from_fine" else 2]:
        close(numbers_of(solver.solve()), RESULTS[name], 1e-5 if name == "paper" else 1e-9)


def test_released_files_of_higher_degree_and_with_stray_hats_open(tmp_path):
    forms, options = quadratic()
    loaded = felod.LinearProblem.load(STORED.with_stem("format_1_quadratic"), *forms, **options)
    close(moments_of(loaded.solve()), RESULTS["quadratic"])
    loaded.save(tmp_path / "stage")
    again = felod.LinearProblem.load(tmp_path / "stage", *forms, **options)
    close(moments_of(again.solve()), RESULTS["quadratic"])
    assert loaded.patches_solved == again.patches_solved == 0

    problem, options = stray_hats()
    loaded = felod.FELOD.load(STORED.with_stem("format_1_stray_hats"), problem, **options)
    assert loaded.patches_solved > 0
    close(loaded.solve().u.x.array, felod.solve_reference(problem).u.x.array)


def test_released_file_with_conductances_gives_the_released_flows():
    problem, options = CASES["two_conductances"]()
    loaded = felod.FELOD.load(STORED.with_stem("format_1_two_conductances"), problem, **options)
    close(numbers_of(loaded.solve()), RESULTS["two_conductances"])


def test_released_file_of_a_form_gives_the_released_results():
    forms, options = form()
    loaded = felod.LinearProblem.load(STORED.with_stem("format_1_form"), *forms, **options)
    for problem in (loaded, felod.LinearProblem(*forms, **options)):
        close(moments_of(problem.solve()), RESULTS["form"])
    assert loaded.patches_solved == 0


def test_released_file_with_a_leaking_wall_is_mended():
    problem, options = CASES["stepped_wall"]()
    loaded = felod.FELOD.load(STORED.with_stem("format_1_stepped_wall"), problem, **options)
    assert 0 < loaded.patches_solved < felod.FELOD(problem, **options).patches_solved
    close(numbers_of(loaded.solve()), numbers_of(felod.solve_reference(problem)), 1e-5)


def test_patches_that_follow_the_anisotropy_are_stored(tmp_path):
    problem = make_problem(box([12, 12]), coefficient=[1.0, 400.0])
    solver = felod.FELOD(problem, layers=1)
    solver.save(tmp_path / "stage")
    same(felod.FELOD.load(tmp_path / "stage", problem), solver)


@quiet
@pytest.mark.parametrize("dim", [2, 3])
def test_round_trip(tmp_path, dim):
    problem = make_problem(unstructured(dim, 12 - 3 * dim))
    solver = felod.FELOD(problem, source_correctors=True)
    solver.save(tmp_path / "stage")
    assert [path.name for path in tmp_path.iterdir()] == ["stage"]
    loaded = felod.FELOD.load(tmp_path / "stage", problem, source_correctors=True)
    assert loaded.patches_solved == 0
    same(loaded, solver)


def test_other_boundary_values_get_new_correctors(tmp_path):
    problem = make_problem(value=lambda x: np.sin(9 * x[1]))
    loaded = felod.FELOD.load(STORED, problem)
    same(loaded, felod.FELOD(problem, layers=1, cluster_size=2))
    loaded.save(tmp_path / "again")
    same(felod.FELOD.load(tmp_path / "again", problem), loaded)


@pytest.mark.parametrize(
    ("changes", "options", "cause"),
    [
        ({"refinement": 5}, {}, "another mesh"),
        ({"coarse": box([6, 6], [1.0, 1.001])}, {}, "another mesh"),
        ({"region": felod.around(WELLS)}, {}, "another fine region"),
        (
            {"coefficient": lambda x: rough(x) * (1 + 1e-7 * (x[0] + x[1] > 1.9))},
            {},
            "another coefficient",
        ),
        ({"boundary": {"xmin": felod.FixedFlux()}}, {}, "another fixed boundary"),
        ({}, {"layers": 2}, "another method: its layers is 1, not 2"),
        ({}, {"preset": "paper"}, "another method"),
    ],
)
def test_file_for_another_problem_is_refused(changes, options, cause):
    with pytest.raises(felod.InputError, match=cause):
        felod.FELOD.load(STORED, make_problem(**changes), **options)


@settings(max_examples=25)
@given(place=st.floats(0, 0.999), truncate=st.booleans())
def test_damaged_file_is_refused_or_harmless(tmp_path_factory, place, truncate):
    data, path = bytearray(STORED.read_bytes()), tmp_path_factory.mktemp("damaged") / "stage"
    at, problem = int(place * len(data)), make_problem()
    data[at] ^= 0x55
    path.write_bytes(data[:at] if truncate else data)
    try:
        loaded = felod.FELOD.load(path, problem)
    except felod.InputError as error:
        assert "damaged" in str(error) or "not a saved" in str(error)
    else:
        assert not truncate
        same(loaded, felod.FELOD.load(STORED, problem))


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ({"format": 2}, "format 2"),
        ({"stretch": np.eye(3).tolist()}, "another mesh"),
        ({"stretch": np.eye(2).tolist()}, "another mesh"),
        ({"stretch": [[1.0, 0.0], [0.0]]}, "damaged"),
        ({"stretch": [[0.0, 0.0], [0.0, 0.0]]}, "another mesh"),
        ({"stretch": "flat"}, "damaged"),
    ],
)
def test_file_with_another_header_is_refused(entry, cause, tmp_path):
    members = dict(np.load(STORED))
    header = json.loads(members["header"].tobytes()) | entry
    np.savez(
        tmp_path / "new.npz",
        **members | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)},
    )
    with pytest.raises(felod.InputError, match=cause):
        felod.FELOD.load(tmp_path / "new.npz", make_problem())


def spot(centre, radius, factor):
    return lambda x: (
        rough(x) * np.where(np.hypot(x[0] - centre[0], x[1] - centre[1]) < radius, factor, 1.0)
    )


@pytest.mark.parametrize(
    ("change", "solved"),
    [
        (spot((0.2, 0.3), 0.015, 50.0), range(1)),  # inside Ω₁, at the well
        (spot((0.9, 0.9), 0.03, 20.0), range(1, 10)),
        (spot((0.9, 0.9), 0.1, 1e-7), range(1, 20)),
        (spot((0.2, 0.3), 0.12, 3.0), range(1, 30)),  # across Γ
        (lambda x: np.array([rough(x), spot((0.9, 0.1), 0.03, 2.0)(x)]), range(1, 10)),
    ],
)
@pytest.mark.long
def test_local_change_equals_a_fresh_build(change, solved):
    problem = make_problem(box([24, 24]), region=felod.around(WELLS))
    options = {"layers": 1, "cluster_size": 3, "source_correctors": True}
    solver = felod.FELOD(problem, **options)
    before = solver.solve()
    changed = solver.with_coefficient(change)
    assert changed.patches_solved in solved
    same(changed, felod.FELOD(problem.with_coefficient(change), **options))
    same(changed.with_coefficient(rough), solver)
    close(before.u.x.array, felod.FELOD(problem, **options).solve().u.x.array)


def test_rise_in_contrast_keeps_the_settings_and_the_bound():
    solver = felod.FELOD(make_problem())
    changed = solver.with_coefficient(spot((0.8, 0.8), 0.1, 1e5))
    found, exact = changed.solve(), felod.solve_reference(changed.problem)
    assert max(felod.relative_errors(found, exact).energy, found.error) <= 0.01
    same(changed, felod.FELOD(changed.problem, **solver.settings))


def test_change_within_a_region():
    problem, options = make_problem(box([12, 12]), region=felod.around(WELLS)), {"layers": 1}
    changed = felod.FELOD(problem, **options).with_coefficient(
        [2.0, 3.0], within=lambda x: x[0] < 0.25
    )
    merged = problem.with_coefficient(lambda x: np.where(x[0] < 0.25, [[2.0], [3.0]], rough(x)))
    same(changed, felod.FELOD(merged, **options))
