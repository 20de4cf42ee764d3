"""Modes through the cycle and by Lanczos's method, against dense algebra."""

import dolfinx
import form_cases as cases
import numpy as np
import pytest
import ufl
from image_cases import Body, foam
from support import arrays_of, box, close, from_arrays, rough
from vibrations import Fine, problem_of, product, random_body, require_modes, soft_spots, space_of

import felod_dolfinx as felod
from felod_dolfinx.dynamics.finder import ModeFinder
from felod_dolfinx.linalg import costs

long = pytest.mark.long


@pytest.fixture(params=["cycle", "lanczos"], autouse=True)
def way(request, monkeypatch):
    monkeypatch.setattr(ModeFinder, "_costs", lambda *_: {request.param: 0.0})
    if request.param == "cycle":
        monkeypatch.setattr(costs, "MOST_FLOPS", 0)
    return request.param


def check(case, count, mass=None):
    pairs, fine = felod.lowest_eigenpairs(problem_of(case), count, mass=mass), Fine(case, mass)
    require_modes(pairs, fine.eigenvalues(count))
    x = np.array([mode.x.array for mode in pairs.modes]).T
    close(x.T @ (fine.M @ x), np.eye(count), 1e-8)
    return pairs


@pytest.mark.parametrize("where", [cases.left, None])
def test_localised_modes(way, where):
    pairs = check(cases.poisson(box([40, 40]), 1, soft_spots, where), 10)
    assert (pairs.settings["coarse"] > 0) == (way == "cycle")


@long
@pytest.mark.parametrize("spots, count", [(3, 12), (40, 30), (40, 60)])
def test_point_masses_on_soft_spots(spots, count):
    """Single nodes that resonate in the band, many of them at one frequency."""
    mesh, rng = box([64, 64]), np.random.default_rng(spots)
    places = (np.array(np.divmod(rng.choice(100, spots, replace=False), 10)).T * 6 + 5) / 64

    def is_near(x, reach):
        return (np.abs(x[:2].T[:, None] - places).max(axis=2) < reach / 64).any(axis=1)

    case = cases.poisson(mesh, 1, lambda x: np.where(is_near(x, 1.0), 0.02, 1.0))
    mesh.topology.create_connectivity(0, 2)
    tags = dolfinx.mesh.meshtags(
        mesh, 0, dolfinx.mesh.locate_entities(mesh, 0, lambda x: is_near(x, 0.1)), 1
    )
    check(
        case,
        count,
        product(case) + product(case, 1e-3, ufl.Measure("dP", mesh, subdomain_data=tags)(1)),
    )


@long
def test_loose_parts_have_clusters():
    x, cells = arrays_of(box([14, 14]))
    parts = [(x + [1.2 * i, 0], cells + i * len(x)) for i in range(20)]
    mesh = from_arrays(*map(np.vstack, zip(*parts, strict=True)))
    assert not check(cases.poisson(mesh, 1, lambda x: 1 + 0 * x[0], None), 45).values[:20].any()


@long
def test_a_free_solid():
    assert (
        np.count_nonzero(check(cases.elasticity(box([10, 9, 8]), 1, rough, None), 14).values) == 8
    )


@long
def test_voxels():
    body = Body(foam((26, 24, 22)), [0.05, 1, 5], elastic=False)
    body.bcs = [body.held(0)]
    assert costs.Costs.on_voxels(body.mesh.comm, body.space).flops
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(costs.Costs, "voxels_pay", True)
        patch.delattr("felod_dolfinx.models.form.checks.part_of")
        pairs = felod.lowest_eigenpairs(problem_of(body), 12, mass=body.k)
    require_modes(
        pairs, felod.lowest_eigenpairs(problem_of(body, solver="fine"), 12, mass=body.k).values
    )


@long
@pytest.mark.parametrize("seed", [*range(6, 14), 15, 16])  # 14 has too few coarse functions
def test_random_bodies(seed):
    case = random_body(seed)
    check(case, 7 + seed % 4, case.mass)


def test_a_sweep_builds_on_them(monkeypatch):
    monkeypatch.setattr(costs.VibrationCosts, "fine_response", lambda *_: np.inf)
    case = cases.elasticity(box([30, 30]), 1, rough)
    case.bcs = [cases.fixed(space_of(case), cases.left, lambda x: 1e-2 * x[:2])]
    omega, given = np.linspace(0.2, 8, 9), {"damping": (0.05, 1e-3), "probes": [(0.9, 0.4)]}
    found, fine = felod.solve_harmonic(problem_of(case), omega, **given), Fine(case, **given)
    assert np.abs(found.probes / fine.probed(fine.harmonic(omega)) - 1).max() <= found.error <= 0.02
    assert found.settings["size"] < space_of(case).dofmap.index_map.size_global / 4
