"""What is said about a sweep: records are computed first, then written and drawn."""
