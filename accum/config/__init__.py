"""The config: its schema, its files and its search space. Nothing here imports PyTorch."""
