"""How a long job tells its caller what it is doing."""


class Progress:
    """Silent. The terminal overrides both methods."""

    def update(self, stage: str, done: int, total: int, note: str = "") -> None:
        """``done`` of a stage's ``total`` parts are finished."""

    def notice(self, text: str) -> None:
        """Something that the user should know now."""
