"""Race modes, frequency sweeps and waves on the elastic bodies of structures.py, with density 1."""

import functools
import itertools
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from harness import COMM, peak_gb, serve, timed
from petsc4py import PETSc

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import scipy.sparse
import ufl
from slepc4py import SLEPc
from structures import structure

import felod_dolfinx as felod

_MODES, _FREQUENCIES, _STEPS = 200, 200, 2000
#: The highest frequency of the sweep, below which there are about 100 modes.
_TOP = {"plate": 26.0, "block": 12.0}
#: The peak of the pulse, whose band has about 200 modes; and the run's length.
_PEAK, _END = {"plate": 13.0, "block": 5.5}, {"plate": 6.0, "block": 14.0}
#: The damping of the sweep at its two ends, as a share of the critical one.
_DAMPING = 0.01
#: The frequencies for which the rival takes a factor; its time is scaled from these.
_FACTORS = {"plate": 6, "block": 3}
_SMALL = {"plate": 40, "block": 8}
#: The Krylov rival grows by so many vectors at a time, up to so many.
_BATCH, _VECTORS = 10, 800


class Body:
    """A structure with a force at a vertex, and probes at it, beside it and far from it."""

    def __init__(self, name: str, cells: int | None = None) -> None:
        self.name = name
        self.structure = made = structure(name, cells)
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

    def sampler(self) -> Callable[[np.ndarray], np.ndarray]:
        """Return what takes the free unknowns to the probes, by DOLFINx's evaluation."""
        function, mesh = dolfinx.fem.Function(self.structure.space), self.structure.space.mesh
        points = np.array([np.pad(point, (0, 3 - len(point))) for point in self.probes])
        tree = dolfinx.geometry.bb_tree(mesh, mesh.topology.dim, padding=1e-9)
        near = dolfinx.geometry.compute_collisions_points(tree, points)
        cells = dolfinx.geometry.compute_colliding_cells(mesh, near, points)

        def sample(values: np.ndarray) -> np.ndarray:
            function.x.array[self.free] = values
            return function.eval(points, cells.array[cells.offsets[:-1]])

        return sample


def _petsc(rows: Any) -> PETSc.Mat:
    rows = scipy.sparse.csr_array(rows)
    rows.sort_indices()
    return PETSc.Mat().createAIJ(rows.shape, csr=(rows.indptr, rows.indices, rows.data), comm=COMM)


def _mumps(ksp: PETSc.KSP) -> PETSc.KSP:
    ksp.setType("preonly")
    ksp.pc.setType("cholesky")
    ksp.pc.setFactorSolverType("mumps")
    ksp.setErrorIfNotConverged(True)
    return ksp


def _ours(name: str, work: Callable[[Body], Any]) -> tuple[Body, dict[str, Any], Any]:
    """Time our call with the making of the problem, after a small one has loaded the kernels."""
    work(Body(name, _SMALL[name]))
    body = Body(name)
    seconds, result = timed(lambda: work(body))
    return body, {"ours": seconds, "GB": peak_gb(), "settings": result.settings}, result


def _slepc(body: Body, tolerance: float) -> np.ndarray:
    """Return the eigenvalues by Krylov–Schur with shift and invert. It makes the fields too."""
    stiffness, mass = map(_petsc, body.assembled()[:2])
    stiffness.setOption(PETSc.Mat.Option.SPD, True)
    search = SLEPc.EPS().create(COMM)
    search.setOperators(stiffness, mass)
    search.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    search.setDimensions(_MODES)
    search.setTolerances(tolerance)
    search.setTarget(0.0)
    search.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    search.getST().setType("sinvert")
    _mumps(search.getST().getKSP())
    search.solve()
    vector, values, fields = mass.createVecRight(), [], []
    for index in range(_MODES):
        values.append(search.getEigenpair(index, vector).real)
        fields.append(dolfinx.fem.Function(body.structure.space))
        fields[-1].x.array[body.free] = vector.array_r
    search.destroy()
    return np.array(values)


def modes(name: str, rivals: bool = True) -> dict[str, Any]:
    """200 modes with their fields, beside SLEPc at its own tolerance and at a loose one."""
    body, found, pairs = _ours(name, lambda body: felod.lowest_eigenpairs(body.problem(), _MODES))
    values, found["bound"] = pairs.values, pairs.errors.max()
    del pairs
    if rivals:
        found["SLEPc"], exact = timed(lambda: _slepc(body, 1e-8))
        found["SLEPc, loose"], loose = timed(lambda: _slepc(body, 1e-2))
        found["error"] = np.abs(np.sqrt(values / exact) - 1).max()
        found["error, loose"] = np.abs(np.sqrt(loose / exact) - 1).max()
    return found


@dataclass
class _Modal:
    """The equations c̈ + λc = force·a(t), whose probes are c·output, and the seconds they took."""

    values: np.ndarray
    force: np.ndarray
    output: np.ndarray
    seconds: float

    def sweep(self, omega: np.ndarray, alpha: float = 0.0, beta: float = 0.0) -> np.ndarray:
        """Return the probes at each frequency, with Rayleigh's damping."""
        w = omega[:, None]
        dynamic = self.values + 1j * w * (alpha + beta * self.values) - w**2
        return np.tensordot(self.force / dynamic, self.output, 1)

    def traces(self, times: np.ndarray, amplitude: Callable[[Any], Any]) -> np.ndarray:
        """Return the probes after each step of average acceleration."""
        rate, (c, velocity), states = 2 / times[0], np.zeros((2, len(self.values))), []
        for before, after in itertools.pairwise(amplitude(np.append(0.0, times))):
            load = (before + after) / 2 * self.force + rate**2 * c + rate * velocity
            mean = load / (self.values + rate**2)
            c, velocity = 2 * mean - c, 2 * rate * (mean - c) - velocity
            states.append(c)
        return np.tensordot(states, self.output, 1)


def _krylov(body: Body, shift: float) -> Iterator[_Modal]:
    """Yield ever larger reduced models from Lanczos's method, with one factor by MUMPS.

    Their space is spanned by (K − σM)⁻¹f and its images under (K − σM)⁻¹M. It takes fewer
    solves than the modes of the band would, and holds the static near field too.
    """
    start = time.perf_counter()
    (stiffness, mass, load), sample = body.assembled(), body.sampler()
    ksp = _mumps(PETSc.KSP().create(COMM))
    ksp.setOperators(matrix := _petsc(stiffness - shift * mass))
    (x, b), outputs = matrix.createVecs(), []
    basis, projected = np.empty((_VECTORS, len(load))), np.zeros((_VECTORS, _VECTORS))
    b.array[:] = load
    for count in range(1, _VECTORS + 1):
        ksp.solve(b, x)
        w = x.array.copy()
        for earlier in (basis[max(count - 3, 0) : count - 1], basis[: count - 1]):
            w -= (earlier @ (mass @ w)) @ earlier
        moment = mass @ w
        norm = np.sqrt(w @ moment)
        basis[count - 1], b.array[:] = w / norm, moment / norm
        outputs.append(sample(basis[count - 1]))
        if count % _BATCH:
            continue
        known, new = basis[:count], slice(count - _BATCH, count)
        projected[:count, new] = known @ (stiffness @ basis[new].T)
        paused = time.perf_counter()  # only the last model's eigenproblem counts
        values, vectors = np.linalg.eigh(projected[:count, :count], "U")
        force, output = (known @ load) @ vectors, np.tensordot(vectors.T, outputs, 1)
        yield _Modal(values, force, output, time.perf_counter() - start)
        start += time.perf_counter() - paused
    raise RuntimeError("the Krylov space has not converged")


def _as_accurate(
    models: Iterator[_Modal], error_of: Callable[[_Modal], float], error: float
) -> dict[str, float]:
    """Return the figures of the first model with at most our error. It pays for no check."""
    model = next(each for each in models if error_of(each) <= error)
    seconds = model.seconds + timed(lambda: error_of(model))[0]
    return {"Krylov": seconds, "Krylov vectors": len(model.values)}


def _factors(body: Body, omega: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the probes with no damping, and the seconds that all frequencies would take."""
    (stiffness, mass, load), sample = body.assembled(), body.sampler()
    matrix, ksp = _petsc(stiffness - omega[0] ** 2 * mass), _mumps(PETSc.KSP().create(COMM))
    ksp.setOperators(matrix)
    x, b = matrix.createVecs()
    b.array[:], times, probes = load, [], []
    for w in omega:
        _petsc(stiffness - w**2 * mass).copy(matrix, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        times.append(timed(lambda: ksp.solve(b, x))[0])
        probes.append(sample(x.array_r))
    ksp.destroy()
    return times[0] + (_FREQUENCIES - 1) * float(np.mean(times[1:])), np.array(probes)


def _off(found: np.ndarray, exact: np.ndarray) -> float:
    return float(np.abs(found / exact - 1).max())


def sweep(name: str, rivals: bool = True) -> dict[str, Any]:
    """200 damped frequencies, beside a Krylov model and a factor by MUMPS for each.

    The converged Krylov model is the reference at all frequencies, and the factors confirm it.
    """
    omega = np.linspace(0.0, _TOP[name], _FREQUENCIES + 1)[1:]
    low = 1.0
    damping = 2 * _DAMPING / (low + omega[-1]) * np.array([low * omega[-1], 1.0])

    def work(body: Body) -> Any:
        return felod.solve_harmonic(
            body.problem(), omega, damping=tuple(damping), probes=body.probes
        )

    body, found, response = _ours(name, work)
    found["estimate"] = response.error
    if not rivals:
        return found
    models = []
    for model in _krylov(body, omega[-1] ** 2 / 2):
        models.append(model)
        exact = model.sweep(omega, *damping)
        if len(models) > 1 and _off(models[-2].sweep(omega, *damping), exact) < 1e-6:
            break
    chosen = omega[np.linspace(0, _FREQUENCIES - 1, _FACTORS[name]).astype(int)]
    found["factors"], undamped = _factors(body, chosen)
    found["error of the reference"] = _off(models[-1].sweep(chosen), undamped)
    found["error"] = _off(response.probes, exact)
    return found | _as_accurate(
        iter(models), lambda model: _off(model.sweep(omega, *damping), exact), found["error"]
    )


def _ricker(peak: float) -> Callable[[Any], Any]:
    return lambda t: (1 - 2 * (peak * t / 2 - 3.5) ** 2) * np.exp(-((peak * t / 2 - 3.5) ** 2))


def _newmark(body: Body, times: np.ndarray) -> np.ndarray:
    """Return the traces of average acceleration with one factor by MUMPS."""
    (stiffness, mass, load), sample = body.assembled(), body.sampler()
    rate, amplitudes = 2 / times[0], _ricker(_PEAK[body.name])(np.append(0.0, times))
    matrix, ksp = _petsc(stiffness + rate**2 * mass), _mumps(PETSc.KSP().create(COMM))
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    ksp.setOperators(matrix)
    (mean, b), (u, v), traces = matrix.createVecs(), np.zeros((2, len(load))), []
    for before, after in zip(amplitudes, amplitudes[1:], strict=False):
        b.array[:] = (before + after) / 2 * load + mass @ (rate**2 * u + rate * v)
        ksp.solve(b, mean)
        u, v = 2 * mean.array_r - u, 2 * rate * (mean.array_r - u) - v
        traces.append(sample(u))
    ksp.destroy()
    return np.array(traces)


def _explicit(body: Body, times: np.ndarray) -> tuple[np.ndarray, int]:
    """Return the traces of central differences with a lumped mass, and the number of steps."""
    (stiffness, mass, load), sample = body.assembled(), body.sampler()
    lumped, amplitude = np.asarray(mass.sum(axis=1)).ravel(), _ricker(_PEAK[body.name])
    scaled = scipy.sparse.diags_array(lumped**-0.5)
    highest = scipy.sparse.linalg.eigsh(scaled @ stiffness @ scaled, 1, tol=1e-3)[0][0]
    inner = int(np.ceil(times[0] / (0.98 * 2 / np.sqrt(highest))))
    dt, at = times[0] / inner, np.flatnonzero(load)
    matrix = _petsc(scipy.sparse.diags_array(-(dt**2) / lumped) @ stiffness)
    (u, change), traces = matrix.createVecs(), []
    for step in range(inner * len(times)):
        matrix.multAdd(u, change, change)
        change.array[at] += dt**2 * amplitude(step * dt) * load[at] / lumped[at]
        u.axpy(1.0, change)
        if (step + 1) % inner == 0:
            traces.append(sample(u.array_r))
    return np.array(traces), inner * len(times)


def waves(name: str, rivals: bool = True) -> dict[str, Any]:
    """2000 undamped steps after a Ricker pulse, beside the same on the fine mesh."""
    times = np.arange(1, _STEPS + 1) * _END[name] / _STEPS

    def work(body: Body) -> Any:
        pulse = _ricker(_PEAK[name])
        return felod.solve_waves(body.problem(), times, amplitude=pulse, probes=body.probes)

    body, found, result = _ours(name, work)
    found["estimate"], traces = result.error, result.probes
    del result
    if not rivals:
        return found
    found["Newmark"], exact = timed(lambda: _newmark(body, times))

    def off(other: np.ndarray) -> float:
        return float((np.abs(other - exact).max(axis=0) / np.abs(exact).max(axis=0)).max())

    found["explicit"], (lumped, found["explicit steps"]) = timed(lambda: _explicit(body, times))
    found |= {"error": off(traces), "explicit differs": off(lumped)}
    models, pulse = _krylov(body, (1.5 * _PEAK[name]) ** 2), _ricker(_PEAK[name])
    return found | _as_accurate(models, lambda model: off(model.traces(times, pulse)), off(traces))


if __name__ == "__main__":
    serve({"modes": modes, "sweep": sweep, "waves": waves})
