"""Fine unknowns sorted into coarse cells, for any operator that is a sum of small matrices."""
