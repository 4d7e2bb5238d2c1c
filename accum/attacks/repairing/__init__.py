"""Attacks that can move the model only a little, and repair its accuracy while they prime it."""
