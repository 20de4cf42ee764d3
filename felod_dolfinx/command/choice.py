"""Which solver a P1 case gets."""

from felod_dolfinx.command.case import Case
from felod_dolfinx.runtime.exceptions import InputError, require_choice

#: The settings that the fine solver has too.
SHARED_SETTINGS = ("preset", "penalty", "well_model", "petsc_options")
#: Up to so many scenarios, fine solves in 3D cost less than the offline stage.
_FEW = 10


def solver_for(case: Case, dim: int, scenarios: int, reference: bool) -> str:
    """Return "multiscale" or "fine": what the case asks for, or else the cheaper."""
    method, output = case["method"], case["output"]
    own = [f"method.{key}" for key in method if key not in (*SHARED_SETTINGS, "scheme", "solver")]
    own += [f"output.{key}" for key in ("basis_function",) if key in output]
    own += [
        f"method.petsc_options.{key}"
        for key in method.get("petsc_options", ())
        if key.startswith(("patch_", "coarse_")) and "time" not in case.tables
    ]
    given = require_choice(
        "method.solver", method.get("solver", "auto"), ("auto", "multiscale", "fine")
    )
    if given == "fine" and own:
        raise InputError(f"{own[0]} is for the multiscale solver. Remove it, or method.solver.")
    if given != "auto":
        return given
    many = "time" in case.tables or "eigenvalues" in output or scenarios > _FEW
    chosen = own or reference or "preset" in method or "fine_region" in case.tables
    limited = any(
        well.pressure_limit is not None for well in case.wells
    )  # a solve for each segment
    return "fine" if dim == 3 and not (chosen or many or limited) else "multiscale"
