"""All that differs between online and federated learning."""
