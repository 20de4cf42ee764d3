"""`LinearProblem` and `NonlinearProblem`, and the methods that solve a user's forms."""
