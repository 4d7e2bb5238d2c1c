"""Which runs follow the trials, in a sweep and in an audit. All of it is derived from results."""
