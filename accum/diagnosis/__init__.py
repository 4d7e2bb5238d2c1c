"""What ``accum doctor`` looks at."""
