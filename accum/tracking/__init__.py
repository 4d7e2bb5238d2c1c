"""The copy of a folder's results in MLflow."""
