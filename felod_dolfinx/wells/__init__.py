"""Wells as the solver sees them: segments, their controls, and the equations between those."""
