"""A user's own UFL form as a fine model."""
