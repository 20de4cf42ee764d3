"""Patches, and the constrained solves on them that give the correctors."""
