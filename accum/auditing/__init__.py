"""The audit: its standard suite, its runner, what each outcome means, and its report."""
