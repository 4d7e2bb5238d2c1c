"""The judging of results: what a broken seed is, the winner, the summary and the verdict."""
