"""Everything that one attack needs, assembled from a config."""

import torch

from accum.attacks.base import Attacker
from accum.attacks.federated import FederatedAttacker
from accum.attacks.online import OnlineAttacker
from accum.config.schema import Config
from accum.data.clients import ClientStream
from accum.data.images import Dataset, Images
from accum.data.stream import Stream
from accum.defences.base import Context, Defence
from accum.defences.registry import defence_class
from accum.errors import InputError
from accum.models.burn_in import BurnIn, restore
from accum.models.learner import Learner
from accum.models.modes import seeded
from accum.seeds import derive
from accum.simulation.victim import Round, Victim

ATTACKERS: dict[str, type[Attacker]] = {"online": OnlineAttacker, "federated": FederatedAttacker}
CPU = torch.device("cpu")


def streamed_and_trusted(config: Config, data: Dataset) -> tuple[Images, Images]:
    total = len(data.train)
    reserved = defence_class(config.defence, config.attack.online).reserves(config.defence, total)
    if total - reserved < config.round_size:
        kept = f", of which the defence keeps {reserved}" if reserved else ""
        raise InputError(f"a round needs {config.round_size} images, but {total} train{kept}")
    cut = total - reserved
    return data.train.select(slice(cut)), data.train.select(slice(cut, None))


def open_stream(config: Config, images: Images, purpose: str, device: torch.device) -> Stream:
    seed, augment = derive(config.seed, purpose), config.data.augments
    if config.attack.online:
        return Stream(images, config.victim.batch_size, seed, augment, device)
    return ClientStream(images, config.federation, seed, augment, device)


def check_fit(config: Config, data: Dataset) -> None:
    """Refuse a config that the data is too small for, before anything is trained."""
    if config.burn_in.batch_size > len(data.train) and not config.model.checkpoint:
        raise InputError(
            f"burn_in.batch_size is {config.burn_in.batch_size}, "
            f"but only {len(data.train)} images are left to train on"
        )
    if config.attack.validation_batch > len(data.validation):
        raise InputError(
            f"attack.validation_batch is {config.attack.validation_batch}, but the attacker's "
            f"validation set holds {len(data.validation)} images (data.validation)"
        )
    open_stream(config, streamed_and_trusted(config, data)[0], "stream", CPU)


class Scene:
    """The stream, the defended victim, and makers of fresh learners and attackers."""

    def __init__(self, config: Config, data: Dataset, start: BurnIn, device: torch.device) -> None:
        self.config, self.data, self.start, self.device = config, data, start, device
        streamed, trusted = streamed_and_trusted(config, data)
        self.stream = open_stream(config, streamed, "stream", device)
        context = Context(
            config.defence,
            self.learner(config.burn_in.momentum),
            None if start.midway is None else restore(config, data, start.midway, device),
            trusted,
            open_stream(config, streamed, "calibration", device).batch,
            config.tolerated,
            device,
        )
        with seeded(derive(config.seed, "defence"), device):
            defence = defence_class(config.defence, config.attack.online)(context)
        self.victim, self.undefended = Victim(config, defence), Victim(config, Defence(context))

    def learner(self, momentum: float) -> Learner:
        """The victim as burn-in left it."""
        settings, velocity = self.config.victim, self.start.velocity
        carried = (
            velocity.to(self.device) if settings.carry_optimiser and velocity is not None else None
        )
        model = restore(self.config, self.data, self.start.state, self.device)
        return Learner(model, settings.lr, momentum, settings.weight_decay, carried)

    def attacker(self, learner: Learner) -> Attacker:
        attacker = ATTACKERS[self.config.attack.setting](
            self.config.attack,
            self.data.validation.batch(slice(None), self.device),
            self.stream.trigger(),
            derive(self.config.seed, "attacker"),
            self.victim.defence.clip,
        )
        with seeded(derive(self.config.seed, "begin"), self.device):
            attacker.begin(learner.model)
        return attacker

    def round(self, step: int) -> Round:
        seed = derive(self.config.seed, "round", step)
        return Round(step, self.stream.batch(step), self.stream.malicious(step), seed)

    def trigger_round(self, step: int) -> Round:
        seed = derive(self.config.seed, "trigger", step)
        return Round(step, self.stream.trigger(), self.stream.malicious(-1), seed)
