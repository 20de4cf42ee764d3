"""The one solver, its solution, and the public classes that lead to it."""
