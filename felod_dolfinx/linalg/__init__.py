"""Checked PETSc solvers, their options, and the factorisations of the patches."""
