"""A user's own model: its wrapper, and every check that is made of it."""
