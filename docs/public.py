"""The public names, in the order of the reference, and their autodoc directives."""

import importlib
from collections.abc import Iterator

MODULES = ["felod_dolfinx", *(f"felod_dolfinx.{name}" for name in ("io", "plots", "comparison"))]
#: The names of the package itself, by what they are for.
TOPICS = {
    "Your own form": "LinearProblem NonlinearProblem Preconditioner",
    "Images": "effective_tensor Elastic mesh_of_image",
    "Meshes and fine regions": "TwoScaleMesh Region around around_channels in_boxes",
    "Problems": "DiffusionProblem VolumeProblem Well FixedValue FixedFlux Conductance",
    "Data": "Grid Series lognormal_field coarse_cell_function",
    "Solvers": "FELOD VolumeSolver ReferenceSolver solve_reference solve_transient",
    "Vibrations": "lowest_eigenpairs solve_harmonic solve_waves reduced_model buckling_loads",
    "Results": "Solution darcy_flux effective_permeability",
    "Error estimates": "estimate_error relative_errors fine_mesh_error flow_bounds",
    "Exceptions": "FelodError InputError SolverError FelodWarning",
}
_SOLVES = ["solve", "solve_many", "well_response", "with_coefficient"]
_BASIS = ["save", "load", "basis_function", "set_preconditioner", "coarse_matrix", "basis"]
_BASIS += ["sparse_basis", "hats", "interpolation", "coarse_points", "patch", "correctors"]
#: The public members of the classes. Their others are internal.
MEMBERS = {
    "DiffusionProblem": ["with_coefficient"],
    "FELOD": [*_SOLVES, *_BASIS, "forms"],
    "Grid": ["layer", "scaled"],
    "LinearProblem": ["solve", "solve_many", *_BASIS, "forms"],
    "MeshFile": ["by_group"],
    "NonlinearProblem": ["solve"],
    "ReferenceSolver": [*_SOLVES, "matrix"],
    "Solution": ["u", "boundary_flux", "balance", "iterations", "probe", "inflow"],
    "TwoScaleMesh": ["from_fine", "function_space"],
    "VolumeProblem": ["with_coefficient"],
    "VolumeSolver": [*_SOLVES, *_BASIS],
}
#: Classes that the library makes, and the user does not. Their constructors are internal.
_RESULTS = {"MeshFile", "Region", "Solution"}


def _directives(module: str, names: list[str]) -> Iterator[str]:
    yield f".. currentmodule:: {module}\n"
    for name in names:
        item = getattr(importlib.import_module(module), name)
        if not isinstance(item, type):
            yield f".. autofunction:: {name}\n"
        elif issubclass(item, Exception):
            yield f".. autoexception:: {name}()\n"
        else:
            yield f".. autoclass:: {name}{'()' * (name in _RESULTS)}\n"
            for member in MEMBERS.get(name, []):
                kind = "method" if callable(getattr(item, member)) else "property"
                yield f"   .. auto{kind}:: {member}\n"


def reference() -> str:
    """Return the sections of the page of classes and functions, in MyST."""
    sections = [(title, MODULES[0], names.split()) for title, names in TOPICS.items()]
    sections += [(name, name, importlib.import_module(name).__all__) for name in MODULES[1:]]
    return "".join(
        "\n".join([f"\n## {title}\n", "```{eval-rst}", *_directives(module, names), "```\n"])
        for title, module, names in sections
    )
