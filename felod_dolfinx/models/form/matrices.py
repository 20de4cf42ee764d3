"""A user's bilinear forms as plain sparse matrices, assembled by DOLFINx."""

import dolfinx
import numpy as np
import scipy.sparse

from felod_dolfinx.models.form.checks import require_symmetric
from felod_dolfinx.models.form.statement import spaces_of
from felod_dolfinx.models.interface import FineModel
from felod_dolfinx.runtime.arrays import Sparse
from felod_dolfinx.runtime.exceptions import InputError


def require_on(space: dolfinx.fem.FunctionSpace, form: object, name: str) -> None:
    """Refuse what is not a bilinear form on a space."""
    found = [getattr(each, "_cpp_object", each) for each in spaces_of(form, 2, f"The {name}")]
    if found != [space._cpp_object] * 2:
        raise InputError(f"The form of the {name} must be on the space of the solution.")


def part_of(model: FineModel, form: dolfinx.fem.Form, name: str) -> Sparse:
    """Return this rank's part of a form's matrix, which must be symmetric. Collective."""
    assembled, size = dolfinx.fem.assemble_matrix(form), model.dofs.size
    whole = scipy.sparse.csr_array(assembled.to_scipy(True).tocsr(copy=True))
    whole.eliminate_zeros()
    part = scipy.sparse.csr_array((whole.data, whole.indices, whole.indptr), (size, size))
    part.has_canonical_format = True  # DOLFINx has sorted the columns, which SciPy would do again
    require_symmetric(model, part, np.arange(size), name)
    return part
