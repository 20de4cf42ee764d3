"""Localized Orthogonal Decomposition of any fine model. `method` states it from top to bottom."""
