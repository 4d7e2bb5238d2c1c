"""The defence with a proof. ``ledger`` has its rule, which ``standalone`` and ``link`` both use."""
