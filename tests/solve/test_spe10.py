"""SPE10 and the Egg model. These need the public data, and skip without it."""

import json

import numpy as np
import pytest
from support import ROOT, SHARED, box, launch, needs_data

import felod_dolfinx as felod
from felod_dolfinx.io import read_grid

pytestmark = needs_data
CLOSED = felod.FixedFlux()
DROP = {"xmin": CLOSED, "xmax": CLOSED, "ymin": felod.FixedValue(1.0)}
WELLS = [felod.Well("i", (510, 405), 0.25, rate=1e3), felod.Well("p", (910, 1725), 0.25, rate=-1e3)]


@pytest.fixture(scope="module")
def grid():
    return read_grid(SHARED / "data" / "spe10" / "spe_perm.dat.gz", shape=(60, 220, 85))


def mesh_of(refinement=10, wells=()):
    return felod.TwoScaleMesh(box([12, 44], [1200, 2200]), refinement, felod.around(wells))


@pytest.mark.long
@pytest.mark.ranks
def test_two_wells_on_two_ranks(tmp_path):
    launch(
        "-m",
        "felod_dolfinx",
        "run",
        SHARED / "cases" / "spe10_wells.toml",
        "--reference",
        "--out",
        tmp_path,
        ranks=2,
    )
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["errors"]["energy"] <= 0.01
    for well, fine in zip(summary["wells"], summary["reference"]["wells"], strict=True):
        assert well["pressure"] == pytest.approx(fine["pressure"], rel=2e-4)


def test_conforming_values_at_the_wells(grid):
    problem = felod.DiffusionProblem(
        mesh_of(), grid.layer(85), wells=WELLS, boundary={"xmin": CLOSED, "xmax": CLOSED}
    )
    assert felod.solve_reference(problem).probe([w.position for w in WELLS]) == pytest.approx(
        [2.9399169, -8.3019913], rel=1e-7
    )


@pytest.mark.parametrize(
    ("refinement", "flow"), [(5, 0.16800853), (10, 0.15809566), (20, 0.15376334)]
)
def test_flow_through_layer_36(grid, refinement, flow):
    problem = felod.DiffusionProblem(mesh_of(refinement), grid.layer(36), boundary=DROP)
    assert felod.solve_reference(problem).boundary_flux["ymax"] == pytest.approx(flow, rel=1e-6)
    found = felod.FELOD(problem).solve().boundary_flux
    assert found["ymax"] == pytest.approx(flow, rel=2e-4)
    assert found["ymin"] == pytest.approx(-found["ymax"], rel=1e-9)


@pytest.mark.parametrize("layer", [1, 47, 58])
def test_five_spot(grid, layer):
    wells = [
        felod.Well(f"p{i}", x, 0.25, pressure=0.0)
        for i, x in enumerate([(10, 5), (1190, 5), (0, 2200), (1200, 2200)])
    ]
    wells.append(felod.Well("i", (600, 1100), 0.25, rate=1e3))
    problem = felod.DiffusionProblem(
        mesh_of(10, wells), grid.layer(layer), wells=wells, boundary={"default": CLOSED}
    )
    found, fine = (
        [well.rate for well in s.wells.values()]
        for s in (felod.FELOD(problem).solve(), felod.solve_reference(problem))
    )
    assert found == pytest.approx(fine, rel=2e-4)


@pytest.mark.parametrize("layer", [1, 36, 85])
@pytest.mark.long
def test_tolerance_and_estimate(grid, layer):
    problem = felod.DiffusionProblem(mesh_of(10, WELLS), grid.layer(layer), 1e-2, wells=WELLS)
    reference, solution = (
        felod.solve_reference(problem),
        felod.FELOD(problem, tolerance=1e-8).solve(),
    )
    assert felod.relative_errors(solution, reference).energy < 1e-8
    assert solution.iterations <= 30
    plain = felod.FELOD(problem).solve()
    assert (
        1 / 3
        < felod.estimate_error(plain, warn_above=1).energy
        / felod.relative_errors(plain, reference).energy
        < 3
    )


@pytest.mark.long
@pytest.mark.ranks
def test_egg_model(tmp_path):
    text = (ROOT / "demos" / "egg.toml").read_text().replace('"Egg_', f'"{SHARED}/data/egg/Egg_')
    (tmp_path / "egg.toml").write_text(text)
    launch(
        "-m",
        "felod_dolfinx",
        "run",
        tmp_path / "egg.toml",
        "--reference",
        "--out",
        tmp_path,
        ranks=2,
    )
    summary = json.loads((tmp_path / "summary.json").read_text())
    found, fine = (
        np.array([well["rate"] for well in part["wells"]])
        for part in (summary, summary["reference"])
    )
    assert abs(found.sum()) < 1e-9 * found.max()
    assert found == pytest.approx(fine, rel=1e-4)
