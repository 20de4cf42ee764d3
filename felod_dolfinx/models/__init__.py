"""The fine models: IPCDG, a user's form, and finite volumes, behind one interface."""
