"""Readers of images, from files, folders and arrays."""
