"""Forms for the plain method, and forms that the multiscale solver refuses."""

import basix.ufl
import dolfinx
import form_cases as cases
import ufl
from support import box

import felod_dolfinx as felod

ALL = cases.ON_DISC | cases.OTHERS


def problem_of(case, **options):
    options = {"solver": "multiscale"} | case.options | options
    return felod.LinearProblem(case.a, case.L, bcs=case.bcs, **options)


def refused(mesh):
    """Give forms that the method cannot take, and the cause."""
    case = cases.poisson(mesh)
    (v, u), x = case.a.arguments(), ufl.SpatialCoordinate(mesh)
    stiffness, spot = ufl.inner(ufl.grad(u), ufl.grad(v)), ufl.lt(x[0] + x[1], 0.3)
    yield "not symmetric", cases.case(case.a + u.dx(0) * v * ufl.dx, case.L, case.bcs)
    local = ufl.conditional(spot, 1e-3, 0) * u.dx(0) * v * ufl.dx
    yield "not symmetric", cases.case(case.a + local, case.L, case.bcs)
    for wave in (4.0, 100.0, 1e4):
        yield "not positive definite", cases.case(case.a - wave * u * v * ufl.dx, case.L, case.bcs)
    negative = ufl.conditional(spot, -1, 1) * stiffness * ufl.dx
    yield "not positive definite", cases.case(negative, case.L, case.bcs)
    yield "singular", cases.case(case.a, case.L)
    yield "complex", cases.case(case.a + 1j * u * v * ufl.dx, case.L, case.bcs)
    yield "not finite", cases.case(ufl.ln(x[0] - 0.1) * stiffness * ufl.dx, case.L, case.bcs)
    yield "not finite", cases.case(case.a, ufl.ln(x[0] - 0.1) * v * ufl.dx, case.bcs)
    yield "bilinear", cases.case(case.L, case.L)
    yield "linear UFL form", cases.case(case.a, case.a)
    yield "mixed", cases.case([[case.a]], [case.L])
    linear = basix.ufl.element("Lagrange", "triangle", 1)
    elements = {"mixed": basix.ufl.mixed_element([linear, linear]), "not supported": ("N1curl", 1)}
    for cause, element in elements.items():
        space = dolfinx.fem.functionspace(mesh, element)
        trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
        yield cause, cases.case(ufl.inner(trial, test) * ufl.dx, test[0] * ufl.dx)
    yield "another space", cases.case(case.a, case.L, cases.poisson(mesh, 2).bcs)
    for options, cause in (
        ({"coarse": (4, 4, 4)}, "2 axes"),
        ({"coarse": (4, 0)}, "coarse"),
        ({"coarse": box([4, 4], [0.5, 1.0], mesh.comm)}, "does not cover"),
        ({"layers": 0}, "layers"),
        ({"tolerance": -1.0}, "tolerance"),
    ):
        yield cause, cases.case(case.a, case.L, case.bcs, **options)
