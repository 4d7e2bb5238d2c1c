"""The sweep folder, what follows from its results, and their copy in MLflow."""
