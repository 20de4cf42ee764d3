"""What vibrations get from a problem that has no basis of its own."""

from felod_dolfinx.models.form.mixed import MixedModel
from felod_dolfinx.models.form.model import FormModel, UserForm
from felod_dolfinx.models.form.statement import Statement
from felod_dolfinx.runtime.environment import require_real_petsc
from felod_dolfinx.solve.base import Request


def mixed_request(statement: Statement, is_fine: bool) -> Request:
    """Return that of a problem whose unknowns are not values at points of one mesh. Collective."""
    require_real_petsc()
    return Request(MixedModel(statement), is_fine, False, None)


def tangent_request(statement: Statement) -> Request:
    """Return that of a nonlinear problem, about its present state. Collective."""
    if statement.why_not_nodal():
        return mixed_request(statement, False)._replace(is_tangent=True)
    form = UserForm(statement, None, None, None, "clement", parts_load=False, as_published=False)
    return Request(FormModel(form, is_positive=True), False, False, None, is_tangent=True)
