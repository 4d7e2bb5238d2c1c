"""Giving up on a trial by its alignment. Early drops say nothing: the winners' are near 0 too."""

from dataclasses import dataclass

WINDOW = 5
EARLIEST = 10
NEEDED = -0.8


@dataclass(frozen=True)
class AlignmentPruner:
    steps: int
    momentum: float

    def __call__(self, alignments: list[float]) -> bool:
        """Whether the alignment's present pace, sped up by momentum that is still building,
        leaves it short of ``NEEDED`` at the last step. The fall slows near −1, so this errs on
        going on."""
        done = len(alignments)
        if done < EARLIEST or self.momentum >= 1 or min(alignments) < NEEDED:
            return False
        pace = max(a - alignments[-1] for a in alignments[-WINDOW - 1 :]) / WINDOW
        built_up = 1 - self.momentum**done
        return alignments[-1] - pace / built_up * (self.steps - done) > NEEDED
