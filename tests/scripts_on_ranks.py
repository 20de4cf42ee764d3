"""Run under mpirun by test_scripts.py: each problem with both classes, into a JSON file."""

import functools
import json
import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
from hard_forms import HARD, ITERATED, errors_of
from random_forms import random_case
from scripts import MUMPS, SCRIPTS

import felod_dolfinx as felod
from felod_dolfinx.linalg import costs

WORLD = MPI.COMM_WORLD


def on_every_rank(work):
    """Return each rank's result or refusal, with its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", felod.FelodWarning)
        try:
            found = {"errors": work()}
        except felod.InputError as error:
            found = {"refusal": str(error)}
    return WORLD.allgather(found | {"warnings": [str(each.message) for each in caught]})


def script_error(run, expected, solver):
    """Return the largest difference from DOLFINx's functions, relative to their ranges."""
    shares = []
    found = run(functools.partial(felod.LinearProblem, solver=solver), WORLD, 1)
    for ours, theirs in zip(found, expected, strict=True):
        both = np.hstack(WORLD.allgather([ours.x.array, theirs.x.array]))
        shares.append(np.abs(both[0] - both[1]).max() / np.ptp(both[1]))
    return max(shares)


def form_errors(case, options):
    problem = felod.LinearProblem(case.a, case.L, bcs=case.bcs, **options)
    return [*errors_of(case, problem.solve()), problem.error]


def iterated(case, exact, method):
    problem = felod.LinearProblem(case.a, case.L, bcs=case.bcs, solver="fine", **case.options)
    return [*errors_of(case, problem.solve(), exact), problem.settings["method"] == method]


def by_default(case, exact, _method):
    problem = felod.LinearProblem(case.a, case.L, bcs=case.bcs, **case.options)
    return [*errors_of(case, problem.solve(), exact), problem.settings["method"] == "compact"]


def adjoint_errors(**options):
    case = ITERATED["block"](WORLD)[0]
    problem = felod.LinearProblem(case.a, case.L, bcs=case.bcs, **options)
    problem.solve()
    if WORLD.rank == 0:
        assert problem.solver.getConvergedReason() > 0 and problem.dofs["coarse"] > 0
    assert (
        problem.basis.getSize()[1] == problem.dofs["coarse"] == problem.coarse_matrix.getSize()[0]
    )
    found = problem.x.duplicate()
    problem.solver.solveTranspose(problem.b, found)
    dolfinx.fem.petsc.assign(found, problem.u)
    problem.u.x.scatter_forward()
    return [*errors_of(case, problem.u), True]


def looked_at_on_one_rank():
    case = HARD["high wall"](WORLD)
    problem = felod.LinearProblem(case.a, case.L, bcs=case.bcs, **MUMPS)
    for _ in range(2):
        if WORLD.rank == 0:
            assert problem.solver.pc.getType() == "lu"
            assert problem.A.getSize()[0] == problem.b.getSize()
        problem.solve()
    return errors_of(case, problem.u)


results = {"one rank": on_every_rank(looked_at_on_one_rank)}
for name, run in SCRIPTS.items():
    expected = run(dolfinx.fem.petsc.LinearProblem, WORLD, 1)
    for solver in ("auto", "multiscale"):
        work = functools.partial(script_error, run, expected, solver)
        results[f"{name} {solver}"] = on_every_rank(work)
forms = HARD | {seed: functools.partial(random_case, seed) for seed in range(30)}
for name, make in forms.items():
    case = make(WORLD)
    for options in ({"solver": "auto"}, {"solver": "multiscale", **case.options}):
        work = functools.partial(form_errors, case, options)
        results[f"{name} {options['solver']}"] = on_every_rank(work)

# The iterations of the fine solver, which by themselves wait for larger problems.
costs.SMALL = 0
costs.Costs.affordable_steps = lambda *_: 150
for name, make in ITERATED.items():
    results[f"{name} iterated"] = on_every_rank(functools.partial(iterated, *make(WORLD)))
for name in ("cube", "block", "floating"):
    work = functools.partial(by_default, *ITERATED[name](WORLD))
    results[f"{name} by default iterated"] = on_every_rank(work)
for name, options in {"cycle": {"solver": "multiscale"}, "basis": {"coarse": (3, 2, 2)}}.items():
    work = functools.partial(adjoint_errors, **options)
    results[f"adjoint on the {name} iterated"] = on_every_rank(work)
if WORLD.rank == 0:
    Path(sys.argv[1]).write_text(json.dumps(results))
