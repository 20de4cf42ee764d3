"""Time the scripts of tests/scripts.py with DOLFINx's `LinearProblem` and with ours."""

import sys
import time
import warnings
from typing import Any

from harness import COMM, HERE, serve, timed

sys.path.insert(0, str(HERE.parent / "tests"))


def script(name: str, size: float, ours: bool, repeats: int) -> dict[str, Any]:
    """Return the seconds from the import of DOLFINx to a script's end, and of its best rerun."""
    start = time.perf_counter()
    from dolfinx.fem.petsc import LinearProblem
    from scripts import SCRIPTS

    if ours:
        from felod_dolfinx import FelodWarning, LinearProblem

        warnings.simplefilter("ignore", FelodWarning)
    SCRIPTS[name](LinearProblem, COMM, size)
    whole = time.perf_counter() - start
    again = [timed(lambda: SCRIPTS[name](LinearProblem, COMM, size))[0] for _ in range(repeats)]
    return {"whole": whole, "again": min(again, default=None)}


def large(name: str) -> dict[str, Any]:
    """Solve a 3D problem on which "auto" tries multigrid, with both classes in turn."""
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
        problem = kind(case.a, case.L, bcs=case.bcs, **MUMPS)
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


serve({"script": script, "large": large, "names": names})
