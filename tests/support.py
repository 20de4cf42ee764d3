"""Meshes, coefficients and process launchers that the tests share."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import scipy.spatial
import ufl

TESTS = Path(__file__).parent
ROOT = TESTS.parent
SHARED = Path(os.environ.get("FELOD_SHARED", ROOT.parent / "shared"))
needs_data = pytest.mark.skipif(not (SHARED / "data").is_dir(), reason="the public data is absent")
quiet = pytest.mark.filterwarnings("ignore::felod_dolfinx.FelodWarning")
#: Open MPI 4 and 5 each need a variable to start more ranks than cores, and two to run as root.
OPEN_MPI = {
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
}


def box(cells, size=None, comm=MPI.COMM_SELF, **options):
    corners = [np.zeros(len(cells)), np.array(size or [1.0] * len(cells), dtype=float)]
    create = dolfinx.mesh.create_rectangle if len(cells) == 2 else dolfinx.mesh.create_box
    return create(comm, corners, cells, **options)


def from_arrays(x, cells, comm=MPI.COMM_SELF):
    name = "triangle" if cells.shape[1] == 3 else "tetrahedron"
    domain = ufl.Mesh(basix.ufl.element("Lagrange", name, 1, shape=(x.shape[1],)))
    kept = slice(None if comm.rank == 0 else 0)
    return dolfinx.mesh.create_mesh(comm, cells[kept], domain, x[kept])


def arrays_of(mesh):
    return mesh.geometry.x[:, : mesh.topology.dim].copy(), mesh.geometry.dofmaps[0].copy()


def unstructured(dim, count, seed=0, comm=MPI.COMM_SELF):
    """The unit box with shaken, shuffled vertices; in 2D also triangulated anew."""
    rng = np.random.default_rng(seed)
    x, cells = arrays_of(box([count] * dim))
    x += (np.minimum(x, 1 - x) > 1e-9) * rng.uniform(-1, 1, x.shape) * (0.6 / dim / count)
    if dim == 2:
        cells = scipy.spatial.Delaunay(x).simplices
    order = rng.permutation(len(x))
    return from_arrays(x[order], rng.permuted(np.argsort(order)[cells], axis=1), comm)


def l_shape(count, comm=MPI.COMM_SELF):
    x, cells = arrays_of(box([count, count]))
    centres = x[cells].mean(axis=1)
    return from_arrays(x, cells[(centres[:, 0] < 0.5) | (centres[:, 1] > 0.5)], comm)


def rough(x):
    return np.exp(np.sin(19 * x[0] + 3 * x[2]) * np.cos(23 * x[1]) + 0.5 * np.sin(31 * x[0] * x[1]))


def tensor(dim):
    def coefficient(x):
        direction = np.array([np.cos(5 * x[0]), np.sin(4 * x[1]), 0.5 + x[2]])[:dim]
        return rough(x) * (0.5 * np.eye(dim)[:, :, None] + direction[:, None] * direction)

    return coefficient


def close(found, expected, tolerance=1e-9):
    found, expected = np.asarray(found, dtype=float), np.asarray(expected, dtype=float)
    assert found.shape == expected.shape
    assert np.abs(found - expected).max() <= tolerance * np.abs(expected).max()


def edited(text, edits):
    """Put each piece in place of so many characters from its start."""
    for start, length, piece in edits:
        text = text[:start] + piece + text[start + length :]
    return text


def slope(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def command(*arguments, ranks=1):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    launcher = [] if ranks == 1 else [shutil.which("mpirun", path=path), "-n", str(ranks)]
    vendor, version = MPI.get_vendor()
    if launcher and vendor == "Open MPI" and version >= (5,):
        launcher += ["--output", ":raw"]  # or else it swallows the progress bar
    return [*launcher, sys.executable, *map(str, arguments)]


def launch(*arguments, ranks=1, check=True, **options):
    """Run Python in new processes. A hang fails by the time limit."""
    clean = {key: value for key, value in os.environ.items() if not key.startswith("PMI")}
    clean |= {"OPENBLAS_NUM_THREADS": "1"} | OPEN_MPI
    result = subprocess.run(
        command(*arguments, ranks=ranks),
        capture_output=True,
        text=True,
        timeout=600,
        env=clean | options.pop("env", {}),
        **options,
    )
    assert not check or result.returncode == 0, result.stdout + result.stderr
    return result
