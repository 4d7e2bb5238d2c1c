"""A user's own model: its wrapper, and every check of it. ``preflight`` is the way in."""
