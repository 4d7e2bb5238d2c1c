"""Attacks on a defence that accepts or refuses each step, which learn from its refusals."""
