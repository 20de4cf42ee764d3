"""Vibrations and waves: modes in the ideal multiscale space, and responses built on them."""
