"""The effective tensor against closed forms, bounds, dense algebra and FANS."""

import meshio
import numpy as np
import pytest
from image_cases import CONDUCTING, ELASTIC, dense_tensor, foam
from PIL import Image
from support import SHARED, close, needs_data

import felod_dolfinx as felod
from felod_dolfinx.runtime.libraries import load_h5py


def within_error(found, exact, tolerance=0.005):
    assert np.abs(found.tensor - exact).max() <= (found.error + 1e-11) * np.abs(exact).max()
    assert found.error <= tolerance


def definite(rng, size):
    root = rng.normal(size=(size, size))
    return root @ root.T + 0.3 * np.eye(size)


@pytest.mark.parametrize("seed", range(16))
def test_random_images_agree_with_dense_algebra(seed):
    rng, dim, is_elastic, is_periodic = (
        np.random.default_rng(seed),
        2 + seed % 2,
        seed & 2,
        seed & 4,
    )
    shape = rng.integers(1, 14 if dim == 2 else 7, dim) + (seed > 7)
    image, size = rng.choice(3, shape, p=[0.25, 0.5, 0.25]), 3 * dim - 3 if is_elastic else dim
    matrices = {0: None, 1: definite(rng, size), 2: 10 ** rng.uniform(-5, 5) * definite(rng, size)}
    options = {
        "spacing": rng.uniform(0.5, 2, dim),
        "boundary": "periodic" if is_periodic else "affine",
    }
    exact = dense_tensor(image, matrices, options["spacing"], bool(is_periodic))
    within_error(felod.effective_tensor(image, matrices, **options), exact)
    within_error(felod.effective_tensor(image, matrices, tolerance=1e-7, **options), exact, 1e-6)


@pytest.mark.parametrize("contrast", [10.0, 1e8])
def test_a_laminate_has_the_means_of_wiener(contrast):
    image = np.zeros((21, 6, 5), int)
    image[[2, 3, 9, 10, 11, 17]] = 1
    found = felod.effective_tensor(image, {0: 1.0, 1: contrast}, spacing=1e-6)
    along, across = (15 + 6 * contrast) / 21, 21 / (15 + 6 / contrast)
    assert found.tensor.diagonal() == pytest.approx([across, along, along], rel=0.005)
    flux = found.fields([0, 1, 0]).flux
    close(flux[..., 1], -np.where(image, contrast, 1.0))


def test_an_elastic_laminate_has_the_means_of_backus():
    image, materials = np.tile([1, 1, 2, 1, 2, 2, 2, 2, 2], (4, 3, 1)), ELASTIC
    layers = np.array([materials[phase].stiffness() for phase in image[0, 0]])
    normal, lam, mu = layers[:, 2, 2], layers[:, 0, 1], layers[:, 3, 3]
    c33 = 1 / np.mean(1 / normal)
    c13 = c33 * np.mean(lam / normal)
    c11 = np.mean(normal - lam**2 / normal) + c13**2 / c33
    exact = np.diag([c11, c11, c33, mu.mean(), *[1 / np.mean(1 / mu)] * 2])
    exact[0, 1] = exact[1, 0] = c11 - mu.mean()
    exact[2, :2] = exact[:2, 2] = c13
    within_error(found := felod.effective_tensor(image, materials, tolerance=1e-10), exact)
    close(found.fields(np.eye(6)[2]).stress[..., 2], np.full(image.shape, c33), 1e-4)


def test_the_checkerboard_tends_to_kellers_value_from_above():
    found = [
        felod.effective_tensor(
            np.kron(np.eye(2, dtype=int), np.ones((n, n), int)), {0: 1, 1: 4}, tolerance=1e-8
        ).tensor[0, 0]
        for n in (16, 32, 64)
    ]
    assert 2 < found[2] < found[1] < found[0]
    steps = np.diff(found)  # Aitken's limit
    assert found[2] - steps[1] ** 2 / (steps[1] - steps[0]) == pytest.approx(2.0, rel=2e-4)


def test_a_sphere_lies_within_the_bounds_of_hashin_and_shtrikman():
    image = (np.linalg.norm(np.indices((24,) * 3) - 11.5, axis=0) < 8).astype(int)
    shares = np.array([1 - image.mean(), image.mean()])

    def bounds(values, shifts):
        return [1 / (shares @ (1 / (values + shift))) - shift for shift in shifts]

    k = np.array([1.0, 10.0])
    lower, upper = bounds(k, 2 * k)
    assert (
        lower
        < felod.effective_tensor(image, dict(enumerate(k))).tensor[0, 0]
        < min(upper, 1.03 * lower)
    )
    materials = {0: felod.Elastic(1.0, 0.3), 1: felod.Elastic(10.0, 0.2)}
    lower, upper = bounds(k / [1.2, 1.8], 2 / 3 * k / [1.3, 1.2])
    periodic, affine = (
        felod.effective_tensor(image, materials, boundary=each).tensor
        for each in ("periodic", "affine")
    )
    assert lower < periodic[:3, :3].mean() < min(upper, 1.03 * lower)
    assert np.linalg.eigvalsh(affine - periodic)[0] > 0


@needs_data
@pytest.mark.parametrize(
    "cells, materials, diagonal, others",
    [
        (32, {0: 1, 85: 0, 170: 0.1}, [0.209717, 0.313920, 0.287638], [0.010973, -0.015563]),
        (64, {0: 1, 85: 0, 170: 0.1}, [0.259837, 0.221458, 0.248073], [-0.003709, -0.020540]),
        (
            32,
            {85 * key: each for key, each in ELASTIC.items()},
            [7.9792, 15.0328, 3.2583, 2.7064, 1.8172, 3.2799],
            [1.5103, 0.3226, 0.5062, -0.2926, -0.1221],
        ),
    ],
)
def test_the_electrode_has_the_values_of_fans(cells, materials, diagonal, others):
    image = felod.io.read_image(SHARED / "data/electrode/electrode.tiff")[:cells, :cells, :cells]
    for tolerance in (None, 1e-6):
        found = felod.effective_tensor(image, materials, tolerance=tolerance)
        close(
            [*found.tensor.diagonal(), *found.tensor[0, 1:]], diagonal + others, found.error + 1e-5
        )
        assert max(found.iterations) < (12 if tolerance is None else 25)


def test_what_does_not_cross_the_image_carries_nothing():
    image = np.zeros((9, 8, 8), int)
    image[2:5, 1:3, 1:4] = 1
    with pytest.warns(felod.FelodWarning, match="No solid carries"):
        assert not felod.effective_tensor(image, ELASTIC).tensor.any()
    image[:, 5:7, 5:7] = 1  # a rod
    within_error(felod.effective_tensor(image, ELASTIC), np.diag([140 / 16, 0, 0, 0, 0, 0]))
    within_error(felod.effective_tensor(image, CONDUCTING), np.diag([1 / 16, 0, 0]))


@pytest.mark.parametrize("shape", [(12, 9), (7, 6, 5)])
@pytest.mark.parametrize("materials", [CONDUCTING, ELASTIC])
def test_the_fields_are_written_and_drawn(tmp_path, shape, materials):
    image = foam(shape, shares=(0.2, 0.7))
    found = felod.effective_tensor(image, materials, spacing=0.5, tolerance=1e-10)
    fields = found.fields(mean := np.arange(1.0, len(found.tensor) + 1))
    close(fields.stress.reshape(image.size, -1).mean(axis=0), found.tensor @ mean, 1e-4)
    felod.io.write_solution(tmp_path / "fields", fields)
    load_h5py()
    mesh = meshio.read(tmp_path / "fields.xdmf")
    corners, data = (
        mesh.points[mesh.cells[0].data],
        {key: each[0] for key, each in mesh.cell_data.items()},
    )
    at = tuple((corners.mean(axis=1)[:, : len(shape)] // 0.5).astype(int).T)
    assert (data["phase"] == image[at]).all() and len(corners) == np.count_nonzero(image)
    if materials is ELASTIC:
        close(data["stress"][:, 1] * 2**0.5, fields.stress[at][:, len(shape)])
    else:  # the flux is -k ∇u of the u that is written
        slopes = np.linalg.pinv(corners[0] - corners[0].mean(axis=0))
        gradients = mesh.point_data["u"].ravel()[mesh.cells[0].data] @ slopes.T
        close(data["flux"], -np.array([0, 1, 0.02])[image[at], None] * gradients)
    felod.plots.plot_solution(tmp_path / "fields.png", fields, units={"length": "µm"})
    assert np.array(Image.open(tmp_path / "fields.png")).std() > 20


@pytest.mark.parametrize(
    "image, materials, options, message",
    [
        (foam((9, 9)), {0: None, 1: 1.0}, {}, "the phase 2, with no material"),
        (np.arange(250).reshape(10, 25), {0: None, 255: 1.0}, {}, "never segmented"),
        (np.full((3, 3), np.nan), {0: 1.0}, {}, "phase nan"),
        (np.broadcast_to(np.uint8(1), (9000,) * 3), ELASTIC, {}, "9000 × 9000 × 9000 voxels needs"),
        (np.zeros((3, 3)), ELASTIC, {}, "no solid"),
        (np.zeros(5), ELASTIC, {}, "2 or 3 axes"),
        (foam((9, 9)), ELASTIC | {2: 1.0}, {}, "all be conductivities"),
        (foam((9, 9)), CONDUCTING | {2: -1.0}, {}, "phase 2 must be symmetric and positive"),
        (foam((9, 9)), CONDUCTING | {2: [[1, 1], [0, 1]]}, {}, "must be symmetric"),
        (foam((9, 9)), CONDUCTING | {2: "steel"}, {}, "phase 2 must be None"),
        (foam((9, 9)), CONDUCTING | {2: 1j}, {}, "phase 2 must be None"),
        (foam((9, 9)), [None, 1, 2], {}, "must map each value"),
        (foam((9, 9)), CONDUCTING, {"spacing": (1, 1, 1)}, "list of 2 numbers"),
        (foam((9, 9)), CONDUCTING, {"spacing": 0}, "must be positive"),
        (foam((9, 9)), CONDUCTING, {"boundary": "periodc"}, "Did you mean 'periodic'"),
    ],
)
def test_bad_input_is_named(image, materials, options, message):
    with pytest.raises(felod.InputError, match=message):
        felod.effective_tensor(image, materials, **options)
