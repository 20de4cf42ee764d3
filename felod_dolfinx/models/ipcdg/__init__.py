"""The fine IPCDG problem: its UFL forms, its matrix and its loads."""
