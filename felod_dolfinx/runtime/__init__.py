"""What every layer needs: errors, MPI, compilers and limits."""
