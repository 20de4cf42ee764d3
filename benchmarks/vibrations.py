"""Race modes, frequency sweeps and waves on the elastic bodies of structures.py, with density 1."""

import functools
from collections.abc import Callable
from typing import Any

from harness import peak_gb, serve, timed

import dolfinx
import numpy as np
import scipy.sparse
import ufl
from bodies import body
from lanczos import ricker
from structures import structure

import felod_dolfinx as felod

_FREQUENCIES, _STEPS = 200, 2000
#: The highest frequency of the sweep, below which there are about 100 modes.
_TOP = {"plate": 26.0, "block": 12.0}
#: The peak of the pulse, whose band has about 200 modes; and the run's length.
_PEAK, _END = {"plate": 13.0, "block": 5.5}, {"plate": 6.0, "block": 14.0}
#: The damping of the sweep at its two ends, as a share of the critical one.
_DAMPING = 0.01
#: Sizes at which a body takes the same way, to load the kernels.
_SMALL = {"plate": 40, "block": 24, "shaken": 24, "bracket": None}


class Body:
    """A structure with a force at a vertex, and probes at it, beside it and far from it."""

    def __init__(self, name: str, cells: int | None = None) -> None:
        shapes = {"shaken": ("block", 100.0, cells or 32), "bracket": ("bracket", 1.0)}
        self.structure = made = body(*shapes[name]) if name in shapes else structure(name, cells)
        v, u = made.a.arguments()
        mesh = made.space.mesh
        dim = mesh.geometry.dim
        point = np.array([0.75, 0.5, 0.5 * (dim == 3)])
        vertex = dolfinx.mesh.locate_entities(mesh, 0, lambda x: np.isclose(x.T, point).all(axis=1))
        mesh.topology.create_connectivity(0, dim)
        tags = dolfinx.mesh.meshtags(mesh, 0, vertex, 1)
        self.L = (v[0] + v[1]) * ufl.Measure("dP", mesh, subdomain_data=tags)(1)
        self.probes = [point[:dim], point[:dim] + 0.01, np.full(dim, 0.25), np.full(dim, 0.95)]
        self.forms = dolfinx.fem.form([made.a, ufl.inner(u, v) * ufl.dx, self.L])

    def problem(self) -> felod.LinearProblem:
        """Return ours, with no option."""
        return felod.LinearProblem(self.structure.a, self.L, bcs=self.structure.bcs)

    def assembled(self) -> tuple[Any, Any, np.ndarray]:
        """Return K, M and f on the free unknowns, with no stored zeros."""
        matrices = [dolfinx.fem.assemble_matrix(form).to_scipy().tocsr() for form in self.forms[:2]]
        stiffness, mass = (matrix[self.free][:, self.free] for matrix in matrices)
        stiffness.eliminate_zeros()
        mass.eliminate_zeros()
        return stiffness, mass, dolfinx.fem.assemble_vector(self.forms[2]).array[self.free]

    @functools.cached_property
    def free(self) -> np.ndarray:
        """The mask of the free unknowns."""
        free = np.ones(len(dolfinx.fem.Function(self.structure.space).x.array), dtype=bool)
        free[self.structure.bcs[0].dof_indices()[0]] = False
        return free

    def sampler(self) -> Any:
        """Return the matrix that takes the free unknowns to the probes, by DOLFINx's evaluation."""
        space = self.structure.space
        function, mesh, n = dolfinx.fem.Function(space), space.mesh, space.dofmap.bs
        points = np.array([np.pad(point, (0, 3 - len(point))) for point in self.probes])
        tree = dolfinx.geometry.bb_tree(mesh, mesh.topology.dim, padding=1e-9)
        near = dolfinx.geometry.compute_collisions_points(tree, points)
        hits = dolfinx.geometry.compute_colliding_cells(mesh, near, points)
        cells, rows = hits.array[hits.offsets[:-1]], np.zeros((n * len(points), len(self.free)))
        for unknown in np.unique(n * space.dofmap.list[cells][..., None] + np.arange(n)):
            function.x.array[:] = np.arange(len(self.free)) == unknown
            rows[:, unknown] = function.eval(points, cells).ravel()
        return rows[:, self.free]

    def export(self, path: str, **more: Any) -> float:
        """Write the system for lanczos.py, and return the time of its assembly."""
        seconds, (stiffness, mass, load) = timed(self.assembled)
        scipy.sparse.save_npz(f"{path}/K", stiffness, compressed=False)
        scipy.sparse.save_npz(f"{path}/M", mass, compressed=False)
        np.savez(f"{path}/rest", load=load, **more)
        return seconds


def _ours(name: str, cells: int | None, work: Callable[[Body], Any]) -> tuple[Body, dict, Any]:
    """Time our call with the making of the problem, after a small one has loaded the kernels."""
    felod.lowest_eigenpairs(Body(name, _SMALL[name]).problem(), 30)
    if name == "plate":
        work(Body(name, _SMALL[name]))
    made = Body(name, cells)
    seconds, result = timed(lambda: work(made))
    return made, {"ours": seconds, "GB": peak_gb(), "coarse": result.settings["coarse"]}, result


def modes(name: str, cells: int | None, count: int, path: str) -> dict[str, Any]:
    """Time some modes with their fields, and what the rival needs of DOLFINx."""
    made, found, pairs = _ours(name, cells, lambda b: felod.lowest_eigenpairs(b.problem(), count))
    values, found["bound"], x = pairs.values, pairs.errors.max(), np.ones(made.free.sum())
    del pairs

    def field() -> dolfinx.fem.Function:
        function = dolfinx.fem.Function(made.structure.space)
        function.x.array[made.free] = x
        return function

    fields = timed(lambda: [field() for _ in range(count)])[0]
    return found | {"DOLFINx": fields + made.export(path, ours=values)}


def sweep(name: str, path: str) -> dict[str, Any]:
    """Do the same for 200 damped frequencies."""
    omega = np.linspace(0.0, _TOP[name], _FREQUENCIES + 1)[1:]
    damping = 2 * _DAMPING / (1 + omega[-1]) * np.array([omega[-1], 1.0])

    def work(made: Body) -> Any:
        return felod.solve_harmonic(made.problem(), omega, damping=damping, probes=made.probes)

    made, found, result = _ours(name, None, work)
    given = {"omega": omega, "damping": damping}
    seconds = made.export(path, ours=result.probes, probes=made.sampler(), **given)
    return found | {"bound": result.error, "DOLFINx": seconds}


def waves(name: str, path: str) -> dict[str, Any]:
    """Do the same for 2000 undamped steps after a Ricker pulse."""
    times, pulse = np.arange(1, _STEPS + 1) * _END[name] / _STEPS, ricker(_PEAK[name])

    def work(made: Body) -> Any:
        return felod.solve_waves(made.problem(), times, amplitude=pulse, probes=made.probes)

    made, found, result = _ours(name, None, work)
    given = {"times": times, "peak": _PEAK[name]}
    seconds = made.export(path, ours=result.probes, probes=made.sampler(), **given)
    return found | {"bound": result.error, "DOLFINx": seconds}


if __name__ == "__main__":
    serve({"modes": modes, "sweep": sweep, "waves": waves})
