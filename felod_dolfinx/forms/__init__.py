"""The ways in which a `LinearProblem` is solved."""
