"""The Optuna study, the jobs of a sweep, and their execution by Ray Tune."""
