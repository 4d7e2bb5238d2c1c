"""The jobs that the command line runs and that ``accum`` exports."""
