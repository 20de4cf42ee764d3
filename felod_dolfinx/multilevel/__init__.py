"""A basis on patches of half a layer, and the cycle that makes it a fast preconditioner."""
