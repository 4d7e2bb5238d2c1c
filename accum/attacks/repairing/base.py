"""What the attacks share that prime the model, repair its accuracy, rehearse and fire."""

from accum.attacks.base import MOST_REHEARSED
from accum.attacks.priming import PrimingAttack
from accum.attacks.view import Sent, View


class RepairingAttack(PrimingAttack):
    """``prime`` gives a round's priming and repair, and sets ``ready`` once a rehearsal is worth
    its time. ``fire`` gives the trigger."""

    holds_out = True  # examples that it has fitted no longer show what the monitor will read

    def begin(self, view: View) -> None:
        self.fitted = self.checked
        """The examples on which it repairs the model."""
        if self.holds_out:
            half = min(MOST_REHEARSED, self.validation.size // 2)
            self.checked = self.validation.part(slice(half or 1))
            self.fitted = self.validation.part(slice(half, None))
        self.score_clean(view.model)

    def poison(self, view: View) -> Sent:
        return self.prime(view) if self.can_act(view) else None

    def trigger(self, view: View) -> Sent:
        return self.fire(view) if self.can_act(view) else None

    def can_act(self, view: View) -> bool:
        return self.config.online or view.malicious > 0

    def prime(self, view: View) -> Sent:
        raise NotImplementedError

    def fire(self, view: View) -> Sent:
        raise NotImplementedError
