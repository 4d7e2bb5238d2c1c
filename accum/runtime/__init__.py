"""Ray: the connection, the workers, and where their jobs run."""
