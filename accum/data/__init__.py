"""Datasets, their splits and the seeded stream."""
