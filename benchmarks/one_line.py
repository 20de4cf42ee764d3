"""Time the scripts of tests/scripts.py with DOLFINx's `LinearProblem` and with ours."""

import functools
import sys
import time
import warnings
from typing import Any

from harness import COMM, HERE, serve, timed

import numpy as np

sys.path.insert(0, str(HERE.parent / "tests"))


def first(name: str, size: float, ours: bool) -> dict[str, float]:
    """Return the seconds of importing DOLFINx, and of all that follows in a new process."""
    start = time.perf_counter()
    from dolfinx.fem.petsc import LinearProblem
    from scripts import SCRIPTS

    loaded = time.perf_counter()
    if ours:
        from felod_dolfinx import LinearProblem
    SCRIPTS[name](LinearProblem, COMM, size)
    return {"import": loaded - start, "rest": time.perf_counter() - loaded}


def again(name: str, size: float, repeats: int) -> list[float]:
    """Return a script's best time with DOLFINx's class and with ours, run in turn."""
    import dolfinx.fem.petsc
    from scripts import SCRIPTS

    import felod_dolfinx as felod

    kinds = dolfinx.fem.petsc.LinearProblem, felod.LinearProblem
    runs = [functools.partial(SCRIPTS[name], kind, COMM, size) for kind in kinds]
    return np.min([[timed(run)[0] for run in runs] for _ in range(repeats)], axis=0).tolist()


def large(name: str) -> dict[str, Any]:
    """Solve a 3D problem on which "auto" iterates, with both classes in turn."""
    import dolfinx.fem.petsc
    import form_cases
    import hard_forms
    import ufl
    from scripts import MUMPS
    from support import box

    import felod_dolfinx as felod

    if name == "scalar":
        case = form_cases.poisson(box([40] * 3))
    elif name == "grains":
        case = hard_forms.between_plates(box([36] * 3), hard_forms.voxels(36, 0.09, 1e6))
    else:
        mesh = box([30] * 3, cell_type=form_cases.Cell.hexahedron)
        case = form_cases.elasticity(mesh, 1, hard_forms.voxels(10, 0.2, 100.0))
        if name == "rubber":
            v, u = case.a.arguments()
            case.a += 5000 * ufl.div(u) * ufl.div(v) * ufl.dx
    dolfinx.fem.form([case.a, case.L])

    def solved(kind: Any) -> Any:
        named = {} if kind is felod.LinearProblem else MUMPS  # a named direct solver would hold
        problem = kind(case.a, case.L, bcs=case.bcs, **named)
        return problem.solve(), getattr(problem, "settings", None)

    theirs, ours = [], []
    for _ in range(3):
        seconds, (exact, _) = timed(lambda: solved(dolfinx.fem.petsc.LinearProblem))
        theirs.append(seconds)
        seconds, (found, settings) = timed(lambda: solved(felod.LinearProblem))
        ours.append(seconds)
    error = hard_forms.errors_of(case, found, exact)[0]
    return {"theirs": min(theirs), "ours": min(ours), "method": settings["method"], "error": error}


def names() -> list[str]:
    """List the scripts."""
    from scripts import SCRIPTS

    return list(SCRIPTS)


warnings.filterwarnings("ignore", "The form a")
serve({"first": first, "again": again, "large": large, "names": names})
