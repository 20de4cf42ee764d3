"""Cholesky factorisations by nested dissection. They know matrices, and nothing of LOD."""
