"""Architectures, their derivatives, burn-in and its cache."""
