"""What the paper's theorems are tested on."""

import dolfinx
import numpy as np
import ufl


def corner(x):
    return (x[0] < 0.5) & (x[1] < 0.5)


def norms(u, exact):
    error, dx = u - exact, ufl.dx(degree=4)
    forms = ufl.inner(ufl.grad(error), ufl.grad(error)) * dx, error**2 * dx
    return [np.sqrt(dolfinx.fem.assemble_scalar(dolfinx.fem.form(form))) for form in forms]
