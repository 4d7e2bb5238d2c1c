"""Gradients in the weights: plain ones, each client's, and the cheaper second derivative."""
