"""Reasons not to take a result at face value."""
