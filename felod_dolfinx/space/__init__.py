"""The multiscale space: its basis, its Galerkin matrices and its file."""
