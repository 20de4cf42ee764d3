"""Write reference.md from the docstrings. With --check, fail if it is out of date."""

import functools
import importlib
import inspect
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

MODULES = ["felod_dolfinx", *(f"felod_dolfinx.{name}" for name in ("io", "plots", "comparison"))]
SOLVES = ["solve", "solve_many", "well_response", "with_coefficient"]
BASIS = ["save", "load", "basis_function", "set_preconditioner", "coarse_matrix", "basis"]
#: The public members of the classes. Their others are internal.
MEMBERS = {
    "DiffusionProblem": ["with_coefficient"],
    "FELOD": [*SOLVES, *BASIS, "forms"],
    "Grid": ["layer", "scaled"],
    "LinearProblem": ["solve", *BASIS],
    "MeshFile": ["by_group"],
    "NonlinearProblem": ["solve"],
    "ReferenceSolver": [*SOLVES, "matrix"],
    "Solution": ["u", "boundary_flux", "balance", "iterations", "probe", "inflow"],
    "TwoScaleMesh": ["from_fine"],
    "VolumeProblem": ["with_coefficient"],
    "VolumeSolver": [*SOLVES, *BASIS],
}
#: Classes that the library makes, and the user does not.
RESULTS = {"MeshFile", "Region", "Solution"}
HEAD = """# Reference

Each public name with its arguments. [The API page](api.md) has what they share.
`./run python docs/make_reference.py` writes this page from the docstrings.
"""


def signature(name: str, item: Any) -> str:
    """Return a call's arguments and their defaults, with no types."""
    if (
        not callable(item)
        or name in RESULTS
        or (isinstance(item, type) and issubclass(item, Exception))
    ):
        return name
    empty, given = inspect.Parameter.empty, inspect.signature(item).parameters.values()
    bare = inspect.Signature([p.replace(annotation=empty) for p in given if p.name != "self"])
    return name + re.sub(r"<mpi4py[^>]*>", "MPI.COMM_WORLD", str(bare))


def markdown(item: Any) -> Iterator[str]:
    """Turn a docstring's sections into tables and paragraphs."""
    text = inspect.getdoc(item.func if isinstance(item, functools.cached_property) else item) or ""
    for block in text.split("\n\n"):
        title, _, body = block.partition("\n")
        if title in ("Args:", "Attributes:"):
            entries = (" ".join(entry.split()) for entry in re.split(r"\n {4}(?=\S)", body))
            pairs = (entry.replace("|", r"\|").split(": ", 1) for entry in entries)
            heading = f"| {'argument' if title == 'Args:' else 'attribute'} | meaning |\n|---|---|"
            yield "\n".join([heading, *(f"| `{name}` | {meaning} |" for name, meaning in pairs)])
        elif title in ("Returns:", "Note:"):
            yield f"{title} {' '.join(body.split())}"
        else:
            yield block


def page() -> str:
    """Return the whole page."""
    blocks = [HEAD.strip()]
    for module in map(importlib.import_module, MODULES):
        blocks.append(f"## {module.__name__}")
        for name in module.__all__:
            item = getattr(module, name)
            blocks += [f"### {name}", f"`{signature(name, item)}`", *markdown(item)]
            for member in MEMBERS.get(name, []):
                own = getattr(item, member)
                blocks += [f"**`{signature(f'{name}.{member}', own)}`**", *markdown(own)]
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    path = Path(__file__).with_name("reference.md")
    if "--check" not in sys.argv:
        path.write_text(page())
    elif path.read_text() != page():
        sys.exit(f"{path.name} is out of date. Run docs/make_reference.py.")
