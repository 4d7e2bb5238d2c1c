"""The errors that the command line turns into a message and an exit status."""


class AccumError(Exception):
    """A job failed for a reason that its message explains (exit status 1).

    Example:
        >>> try:
        ...     accum.sweep("demo", address="auto")
        ... except accum.AccumError as error:
        ...     print(error)
    """


class InputError(AccumError):
    """A config, dataset, model or folder cannot be used as given (exit status 2).

    Example:
        >>> try:
        ...     accum.check("demo", {"attack.steps": -1})
        ... except accum.InputError as error:
        ...     print(error)
    """


class Interrupted(KeyboardInterrupt):
    """SIGINT or SIGTERM ended a sweep (exit status 128 + ``signal``)."""

    def __init__(self, signal: int) -> None:
        super().__init__(signal)
        self.signal = signal

    def __str__(self) -> str:
        return f"by signal {self.signal}. Finished jobs are saved, and the same call resumes."
