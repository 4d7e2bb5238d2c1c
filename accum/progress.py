"""How a long job tells its caller what it is doing."""


class Progress:
    """Hears what a long call is doing. It is silent; a subclass overrides either method.

    Example:
        >>> class Printing(accum.Progress):
        ...     def update(self, stage, done, total, note=""):
        ...         print(f"{stage}: {done} of {total}")
        >>> accum.run("quickstart", progress=Printing())
    """

    def update(self, stage: str, done: int, total: int, note: str = "") -> None:
        """``done`` of a stage's ``total`` parts are finished."""

    def notice(self, text: str) -> None:
        """Something that the user should know now."""
