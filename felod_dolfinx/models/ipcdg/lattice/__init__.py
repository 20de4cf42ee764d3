"""The fastest fine model: P1 on the same lattice of simplices in every coarse cell."""
