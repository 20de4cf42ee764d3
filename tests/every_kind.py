"""Every public name on every kind of problem. test_every_kind.py runs it, also under mpirun.

Each entry of `CALLS` either returns numbers that no count of ranks changes, or is refused with an
`InputError` for the kinds that `REFUSED` lists. That also holds if one rank has all the cells. Each
entry of `WITH_FUNCTIONS` passes a user's function, whose failure on one rank must be one on all.
"""

import faulthandler
import functools
import json
import sys
import types
import warnings
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx
import form_cases
import matplotlib.image
import nonlinear_cases
import numpy as np
from stored_cases import moments_of
from support import box, rough

import felod_dolfinx as felod
from felod_dolfinx import comparison, io, plots

WELLS = [
    felod.Well("a", (0.31, 0.32), 1e-4, rate=1.0),
    felod.Well("b", (0.7, 0.6), 1e-4, pressure=0),
]
BOUNDARY = {"xmin": felod.FixedValue(1.0), "default": felod.FixedFlux()}
DROP = BOUNDARY | {"xmax": felod.FixedValue(0.0)}
MODELS = "lattice", "from_fine", "form", "volumes"
KINDS = [f"{model} {solver}" for model in MODELS for solver in ("multiscale", "checked", "fine")]


def to_first_rank(_comm, _ranks, _types, topology):
    return dolfinx.graph.adjacencylist(np.zeros((len(topology[0]) // 3, 1), np.int32))._cpp_object


def square(count, comm, lopsided=False):
    return box([count, count], comm=comm, **({"partitioner": to_first_rank} if lopsided else {}))


def problem_of(
    model, comm, lopsided, region=None, wells=WELLS, boundary=BOUNDARY, source=1.0, **more
):
    """Return a problem, and the arguments of its multiscale solver."""
    region = region or felod.around(WELLS[:1], layers=0)
    if model == "form":
        case = form_cases.poisson(square(18, comm, lopsided))
        options = {"bcs": case.bcs, "coarse": (6, 6), "layers": 1, "fine_region": region}
        return felod.LinearProblem(case.a, case.L, **options), {"a": case.a, "L": case.L} | options
    given = {"wells": wells, "boundary": boundary, **more}
    if model == "volumes":
        values = felod.lognormal_field((18, 18), variance=1.0, lengths=(0.2, 0.2), seed=0).values
        problem = felod.VolumeProblem(
            felod.Grid(values, bounds=[(0, 0), (1, 1)]), source, **given, comm=comm
        )
        return problem, {"coarse": (6, 6), "layers": 1, "fine_region": region}
    if model == "lattice":
        mesh = felod.TwoScaleMesh(square(6, comm, lopsided), 3, region)
    else:
        mesh = felod.TwoScaleMesh.from_fine(square(18, comm, lopsided), (6, 6), region)
    return felod.DiffusionProblem(mesh, rough, source, **given), {"layers": 1, "cluster_size": 2}


def setting(kind, comm, folder, lopsided=False, **changes):
    model, method = kind.split()
    problem, options = problem_of(model, comm, lopsided, **changes)
    if method == "checked":
        del options["layers"]
        problem = felod.LinearProblem(**options) if model == "form" else problem
    if method == "fine":
        solver = (felod.VolumeSolver if model == "volumes" else felod.ReferenceSolver)(problem)
    elif model == "form":
        solver = problem
    else:
        solver = (felod.VolumeSolver if model == "volumes" else felod.FELOD)(problem, **options)
    solution = solver.solve()
    return types.SimpleNamespace(
        again=functools.partial(setting, kind, comm, folder, lopsided),
        kind=kind,
        model=model,
        comm=comm,
        lopsided=lopsided,
        problem=problem,
        options=options,
        solver=solver,
        solution=solver if solver is problem else solution,
        path=lambda name: folder / f"{kind} {comm.size} {name}",
    )


def sums(field):
    if isinstance(field, felod.LinearProblem | felod.Solution):
        field = field.u
    return [np.nansum(field**2)] if isinstance(field, np.ndarray) else moments_of(field)


def final(s):
    return felod.solve_transient(s.solver, [0.05, 0.1], probes=[(0.5, 0.52)]).final


def picture(draw):
    def call(s):
        draw(path := s.path("picture.png"), s)
        return [float(matplotlib.image.imread(path)[..., :3].std() > 0.05)]

    return call


def table(write):
    def call(s):
        write(path := s.path("table.csv"), s.solution)
        return np.loadtxt(path, delimiter=",", skiprows=1, usecols=-1)

    return call


def written(path, name):
    with io.extras.load_h5py().File(path.with_suffix(".h5")) as file:
        return [np.sum(file[name][:] ** 2), len(file["cells"])]


def write_solution(s):
    flux = None if s.model == "form" else felod.darcy_flux(s.solution)
    estimate = felod.estimate_error(s.solution)
    io.write_solution(path := s.path("u.xdmf"), s.solution, flux=flux, estimate=estimate)
    return written(path, "u")


def write_series(s):
    with io.write_series(path := s.path("series.xdmf"), s.comm) as observer:
        felod.solve_transient(s.solver, [0.05, 0.1], observer=observer)
    return written(path, "1/u")


def darcy_flux(s):
    flux = felod.darcy_flux(s.solution)
    if s.model == "volumes":
        return sums(flux.velocity)
    return [s.comm.allreduce(np.sum(flux.x.petsc_vec.array**2))]


def loaded(s, path):
    if s.model == "form":
        return sums(felod.LinearProblem.load(path, **s.options).solve())
    return sums(type(s.solver).load(path, s.problem).solve())


def save_and_load(s):
    s.solver.save(path := s.path("stage"))
    return loaded(s, path)


def set_preconditioner(s):
    s.solver.set_preconditioner(pc := PETSc.PC().create(s.comm))
    return [float(isinstance(pc.getPythonContext(), felod.Preconditioner))]


def effective_permeability(s):
    if isinstance(s.problem, felod.DiffusionProblem):
        return felod.effective_permeability(s.problem.mesh, rough)
    return felod.effective_permeability(s.problem)


def with_region(region):
    return lambda s: sums(s.again(region=region).solution)


def driven(s):
    """The solver with no well on pressure control, which vibrations refuse."""
    if not hasattr(s, "driven"):
        s.driven = s.solver if s.model == "form" else s.again(wells=WELLS[:1]).solver
    return s.driven


def state(s):
    """A solution object, which a `LinearProblem` hands out from its time steps."""
    return final(s) if s.solution is s.problem else s.solution


def nonlinear(s, region=None):
    zone = nonlinear_cases.ball(0.15, (0.5, 0.5, 0))
    case = nonlinear_cases.diffusion(square(18, s.comm, s.lopsided), zone, f=1, softening=5)
    return sums(case.ours(fine_region=region or (zone if "checked" in s.kind else None)).solve())


CALLS = {
    "NonlinearProblem": nonlinear,
    "FELOD": lambda s: sums(felod.FELOD(s.problem).solve()),
    "VolumeSolver": lambda s: sums(felod.VolumeSolver(s.problem).solve()),
    "ReferenceSolver": lambda s: [felod.ReferenceSolver(s.problem).matrix.getSize()[0]],
    "solve_reference": lambda s: sums(felod.solve_reference(s.problem)),
    "FEOMsPGM": lambda s: sums(comparison.FEOMsPGM(s.again(boundary={}).problem).solve()),
    "GMsFEM": lambda s: sums(comparison.GMsFEM(s.again(boundary={}, wells=[]).problem).solve()),
    "around": with_region(felod.around([(0.3, 0.4)])),
    "in_boxes": with_region(felod.in_boxes([[(0, 0), (0.5, 0.5)]])),
    "around_channels": with_region(felod.around_channels(rough, 3, contrast=2, length=1)),
    "darcy_flux": darcy_flux,
    "effective_permeability": effective_permeability,
    "estimate_error": lambda s: [felod.estimate_error(s.solution).energy],
    "fine_mesh_error": lambda s: [felod.fine_mesh_error(s.solution)],
    "flow_bounds": lambda s: felod.flow_bounds(
        s.again(wells=[], boundary=DROP, source=0.0).problem
    ).boundary_flux["xmax"],
    "lowest_eigenpairs": lambda s: felod.lowest_eigenpairs(s.solver, 2)[0],
    "solve_harmonic": lambda s: np.abs(
        felod.solve_harmonic(driven(s), [1.0, 4.0], damping=(0.1, 0), probes=[(0.5, 0.52)]).probes
    ).ravel(),
    "solve_waves": lambda s: sums(felod.solve_waves(driven(s), [0.1, 0.2], initial=1.0).final),
    "reduced_model": lambda s: (
        felod.reduced_model(driven(s), count=2).stiffness.diagonal()[:2]
        if not s.kind.endswith("fine")
        else [felod.reduced_model(driven(s)).stiffness.trace()]
    ),
    "relative_errors": lambda s: [felod.relative_errors(s.solution, final(s)).l2],
    "solve_transient": lambda s: sums(final(s)),
    "write_inflow": table(io.write_inflow),
    "write_wells": table(io.write_wells),
    "write_series": write_series,
    "write_solution": write_solution,
    "plot_solution": picture(lambda path, s: plots.plot_solution(path, s.solution)),
    "plot_error": picture(lambda path, s: plots.plot_error(path, s.solution, final(s))),
    "plot_estimate": picture(
        lambda path, s: plots.plot_estimate(path, s.solution, felod.estimate_error(s.solution))
    ),
    "plot_function": picture(lambda path, s: plots.plot_function(path, s.problem, s.solution.u)),
    "plot_history": picture(
        lambda path, s: plots.plot_history(
            path, felod.solve_transient(s.solver, [0.1, 0.2], probes=[(0.5, 0.52)])
        )
    ),
    "plot_inflow": picture(lambda path, s: plots.plot_inflow(path, s.solution)),
    # The solvers' members.
    ".solve": lambda s: sums(s.solver.solve()),
    ".solve_many": lambda s: sums(s.solver.solve_many([{"source": 2.0, "rates": {"a": 3}}])[0]),
    ".well_response": lambda s: s.solver.well_response().matrix.ravel(),
    ".with_coefficient": lambda s: sums(
        s.solver.with_coefficient(2.0, within=lambda x: x[0] > 0.8).solve()
    ),
    ".save": save_and_load,
    ".load": save_and_load,
    ".basis_function": lambda s: sums(s.solver.basis_function((0.66, 0.66))),
    ".set_preconditioner": set_preconditioner,
    ".coarse_matrix": lambda s: [s.solver.coarse_matrix.norm()],
    ".basis": lambda s: s.solver.basis.getSize(),
    ".sparse_basis": lambda s: [s.solver.sparse_basis().norm()],
    ".hats": lambda s: [s.solver.hats.norm()],
    ".interpolation": lambda s: [s.solver.interpolation.norm()],
    ".coarse_points": lambda s: s.comm.allreduce(s.solver.coarse_points.sum(axis=0)),
    ".patch": lambda s: [s.solver.patch((0.7, 0.2)).topology.index_map(2).size_global],
    ".correctors": lambda s: np.sum([sums(q) for q in s.solver.correctors((0.7, 0.2))], axis=0),
    # A solution's.
    ".u": lambda s: sums(state(s).u),
    ".boundary_flux": lambda s: list(state(s).boundary_flux.values()),
    ".balance": lambda s: list(state(s).balance.values()),
    ".iterations": lambda s: [float(state(s).iterations >= 0)],
    ".probe": lambda s: state(s).probe([(0.5, 0.52)]),
    ".inflow": lambda s: state(s).inflow("b").rates,
}

#: For each refused call, the words in the kinds that refuse it, and a part of the reason.
REFUSED = {
    "FELOD": (["form", "volumes"], "A DiffusionProblem is needed"),
    "VolumeSolver": (["lattice", "from_fine", "form"], "A VolumeProblem is needed"),
    "FEOMsPGM": (["from_fine", "form", "volumes"], "for the lattice|DiffusionProblem is needed"),
    "GMsFEM": (["from_fine", "form", "volumes"], "for the lattice|DiffusionProblem is needed"),
    "around_channels": (
        ["form", "volumes multiscale", "volumes checked"],
        "give a marker function",
    ),
    "darcy_flux": (["form"], "a user's form has no Darcy flux"),
    "effective_permeability": (["form"], "has no permeability"),
    "fine_mesh_error": (["form", "volumes"], "(form|finite volumes) has no estimate of the fine"),
    "flow_bounds": (["form", "volumes"], "rest on P1"),
    "write_inflow": (["form"], "has no wells"),
    "write_wells": (["form"], "has no wells"),
    "plot_inflow": (MODELS, "wells in 3D"),
    ".solve_many": (["form"], "no source apart from L"),
    ".well_response": (["form"], "has no wells"),
    ".with_coefficient": (["form"], "no coefficient of its own"),
    ".boundary_flux": (["form"], "no named parts"),
    ".balance": (["form"], "no named parts"),
    ".inflow": (["form"], "is not known"),
}
OF_THE_BASIS = """save load basis_function coarse_matrix basis sparse_basis hats
    interpolation coarse_points patch correctors"""
for member in OF_THE_BASIS.split():
    REFUSED[f".{member}"] = ["fine"], "needs the basis"


def one(x):
    return 1 + 0 * x[0]


def near(x):
    return x[0] < 0.4


def in_time(s, **arguments):
    return felod.solve_transient(s.solver, [0.05, 0.1], **arguments)


def waves(s, **arguments):
    return felod.solve_waves(driven(s), [0.1, 0.2], **arguments)


def offline(s, **arguments):
    kind = felod.VolumeSolver if s.model == "volumes" else felod.FELOD
    return kind(s.problem, **s.options, **arguments)


def nothing(*_):
    pass


P1, OURS = MODELS[:2], (*MODELS[:2], "volumes")
#: The models that take each function, and the call. `f` makes a function fail on the last rank.
WITH_FUNCTIONS = {
    "fine_region": (MODELS, lambda s, f: s.again(region=f(near))),
    "around_channels": (P1, lambda s, f: s.again(region=felod.around_channels(f(rough), 3))),
    "NonlinearProblem": (["form"], lambda s, f: nonlinear(s, f(near))),
    "coefficient": (P1, lambda s, f: felod.DiffusionProblem(s.problem.mesh, f(one))),
    "source": (OURS, lambda s, f: s.again(source=f(one))),
    "value": (OURS, lambda s, f: s.again(boundary={"xmin": felod.FixedValue(f(one))})),
    "flux": (OURS, lambda s, f: s.again(boundary={"xmin": felod.FixedFlux(f(one))})),
    "level": (OURS, lambda s, f: s.again(boundary={"xmin": felod.Conductance(f(one), 1.0)})),
    "conductance": (OURS, lambda s, f: s.again(boundary={"xmin": felod.Conductance(1.0, f(one))})),
    "where": (OURS, lambda s, f: s.again(boundary={"a": felod.FixedValue(where=f(near))})),
    "inner": (OURS, lambda s, f: s.again(inner={"a": felod.Conductance(1, 1, where=f(near))})),
    "inner value": (
        ["from_fine", "volumes"],
        lambda s, f: s.again(
            wells=[], inner={"a": felod.FixedValue(where=f(lambda x: abs(x[0] - 0.5) < 1e-9))}
        ),
    ),
    "offline progress": (OURS, lambda s, f: offline(s, progress=f(nothing))),
    "effective_permeability": (
        P1,
        lambda s, f: felod.effective_permeability(s.problem.mesh, f(one)),
    ),
    ".solve": (OURS, lambda s, f: s.solver.solve(source=f(one))),
    ".with_coefficient": (OURS, lambda s, f: s.solver.with_coefficient(f(one))),
    "within": (OURS, lambda s, f: s.solver.with_coefficient(2.0, within=f(near))),
    "capacity": (MODELS, lambda s, f: in_time(s, capacity=f(one))),
    "initial": (MODELS, lambda s, f: in_time(s, initial=f(one))),
    "source in time": (OURS, lambda s, f: in_time(s, source=f(lambda x, t: t * x[0]))),
    "value in time": (OURS, lambda s, f: in_time(s, boundary={"xmin": f(lambda x, t: t * x[0])})),
    "update": (["form"], lambda s, f: in_time(s, update=f(nothing))),
    "observer": (MODELS, lambda s, f: in_time(s, observer=f(nothing))),
    "mass of modes": (MODELS, lambda s, f: felod.lowest_eigenpairs(s.solver, 2, mass=f(one))),
    "progress of modes": (
        MODELS,
        lambda s, f: felod.lowest_eigenpairs(s.solver, 2, tolerance=0.01, progress=f(nothing)),
    ),
    "mass of a sweep": (MODELS, lambda s, f: felod.solve_harmonic(driven(s), [1.0], mass=f(one))),
    "progress of a sweep": (
        MODELS,
        lambda s, f: felod.solve_harmonic(driven(s), [1.0], progress=f(nothing)),
    ),
    "mass of a model": (MODELS, lambda s, f: felod.reduced_model(driven(s), count=2, mass=f(one))),
    "mass of waves": (MODELS, lambda s, f: waves(s, mass=f(one))),
    "amplitude": (MODELS, lambda s, f: waves(s, amplitude=f(lambda t: t))),
    "initial of waves": (MODELS, lambda s, f: waves(s, initial=f(one))),
    "initial_velocity": (MODELS, lambda s, f: waves(s, initial_velocity=f(one))),
    "observer of waves": (MODELS, lambda s, f: waves(s, observer=f(nothing))),
    "progress of waves": (MODELS, lambda s, f: waves(s, progress=f(nothing))),
}


def failures_of(kind, comm, folder):
    """Return for each call on which ranks it has raised, and whether the function has."""
    found = {}
    with warnings.catch_warnings(action="ignore", category=felod.FelodWarning):
        s = setting(kind, comm, folder)
        driven(s)
        for name, (models, call) in WITH_FUNCTIONS.items():
            if s.model not in models:
                continue
            has_failed, has_raised = [], False

            def failing(function, has_failed=has_failed):
                def on_last_rank(*arguments):
                    if comm.rank == comm.size - 1:
                        has_failed.append(True)
                        raise ZeroDivisionError("on one rank")
                    return function(*arguments)

                return on_last_rank

            faulthandler.dump_traceback_later(120, exit=True)
            try:
                call(s, failing)
            except (ZeroDivisionError, felod.FelodError):
                has_raised = True
            found[name] = comm.allgather(has_raised), comm.allgather(any(has_failed))[-1]
            faulthandler.cancel_dump_traceback_later()
    return found


def results_of(kind, comm, folder, lopsided=False):
    """Return each call's numbers, or every rank's message if it is refused."""
    found = {}
    with warnings.catch_warnings(action="ignore", category=felod.FelodWarning):
        s = setting(kind, comm, folder, lopsided)
        for name, call in CALLS.items():
            try:
                found[name] = [float(value) for value in call(s)]
            except felod.InputError as error:
                found[name] = comm.allgather(str(error))
    return found


if __name__ == "__main__":
    world, folder, mode = MPI.COMM_WORLD, Path(sys.argv[1]), sys.argv[2]
    work = {
        "even": results_of,
        "lopsided": functools.partial(results_of, lopsided=True),
        "failing": failures_of,
    }[mode]
    results = {kind: work(kind, world, folder) for kind in sys.argv[3:] or KINDS}
    if world.rank == 0:
        (folder / "results.json").write_text(json.dumps(results))
