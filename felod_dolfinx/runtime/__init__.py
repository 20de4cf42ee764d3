"""What every layer needs: errors, MPI, PETSc solvers, compilers and limits."""
