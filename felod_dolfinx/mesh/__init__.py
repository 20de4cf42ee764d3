"""The two-scale mesh: a replicated coarse mesh and its distributed refinement."""
