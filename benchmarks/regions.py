"""Race Newton's method in Ω₁ on the elastic bodies of structures.py."""

from collections.abc import Callable, Iterable
from typing import Any

from harness import serve, timed

import dolfinx
import dolfinx.fem.petsc
import numpy as np
from softening import SHARES, Softening, zone

import felod_dolfinx as felod

_SMALL = {"plate": 240, "block": 18}
#: The default line search would cut the rivals' steps short, and make them take more.
_MUMPS = {
    "snes_linesearch_type": "none",
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
}


def _ours(case: Softening, **options: Any) -> felod.NonlinearProblem:
    given = _MUMPS | {"snes_rtol": 1e-8}
    return felod.NonlinearProblem(case.F, case.u, bcs=case.made.bcs, petsc_options=given, **options)


def _theirs(case: Softening, options: dict[str, Any]) -> Any:
    return dolfinx.fem.petsc.NonlinearProblem(
        case.F,
        case.u,
        bcs=case.made.bcs,
        petsc_options=options | {"snes_error_if_not_converged": True},
        petsc_options_prefix="rival_",
    )


def _run(case: Softening, make: Callable[[], Any], shares: Iterable[float]) -> dict[str, Any]:
    """Return the seconds with the constructor, Newton's steps, and u after each load step."""
    case.u.x.array[:] = 0.0
    seconds, problem = timed(make)
    steps, history = 0, []
    for case.share.value in shares:
        seconds += timed(problem.solve)[0]
        steps += problem.solver.getIterationNumber()
        history.append(case.u.x.array.copy())
    method = getattr(problem, "settings", {}).get("method")
    return {"seconds": seconds, "steps": steps, "history": np.array(history), "method": method}


def _warmed(name: str, everywhere: bool = False, cells: int | None = None) -> Softening:
    """Return a problem whose forms and kernels are loaded, as they are from the second use on."""
    small = Softening.of(name, _SMALL[name])
    _run(small, lambda: _ours(small, fine_region=zone(small.u.ufl_shape[0])), SHARES[:2])
    return Softening.of(name, cells, everywhere)


def newton(name: str, given: bool, cells: int | None = None, loads: int = 40) -> dict[str, Any]:
    """Take the first load steps, with Ω₁ given or not."""
    case = _warmed(name, cells=cells)
    region = zone(case.u.ufl_shape[0]) if given else None
    found = _run(case, lambda: _ours(case, fine_region=region), SHARES[:loads])
    residual = case.residual(found.pop("history"))
    return found | {"residual": residual}


def everywhere(name: str, cells: int, loads: int, last: float, given: bool) -> dict[str, Any]:
    """Take a body that softens everywhere to a share of the load, with the same options."""
    case = _warmed(name, True, cells)
    region = zone(case.u.ufl_shape[0]) if given else None
    shares = np.arange(1, loads + 1) / loads * last
    theirs = _run(case, lambda: _theirs(case, _MUMPS), shares)
    ours = _run(case, lambda: _ours(case, fine_region=region), shares)
    error = np.abs(ours["history"] - theirs["history"]).max() / np.abs(theirs["history"]).max()
    steps = [ours["steps"], theirs["steps"]]
    return {"ours": ours["seconds"], "theirs": theirs["seconds"], "steps": steps, "error": error}


if __name__ == "__main__":
    serve({"newton": newton, "everywhere": everywhere})
