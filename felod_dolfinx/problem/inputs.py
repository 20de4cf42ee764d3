"""The types of what users may give for a field."""

from collections.abc import Callable, Sequence

import numpy.typing as npt
import ufl

from felod_dolfinx.problem.grid import Grid
from felod_dolfinx.runtime.arrays import Array

#: A number, a function of x, a UFL expression, a Function, a `Grid`, or a list of those.
type FieldLike = (
    float
    | Callable[[Array], npt.ArrayLike]
    | ufl.core.expr.Expr
    | Grid
    | Array
    | Sequence[FieldLike]
)
