"""Newton's method: on the whole mesh, or in Ω₁ with a linear rest."""
