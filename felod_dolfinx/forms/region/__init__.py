"""A matrix that changes in Ω₁ alone: its assembly there, its coarse problem, and its check."""
