"""The defences. Each fills in some of the hooks of ``base.Defence``."""
