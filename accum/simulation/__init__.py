"""The victim, the round loop and its probes."""
