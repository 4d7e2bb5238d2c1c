"""Whether a chain of defences can work, and how many malicious clients it withstands."""

from collections.abc import Sequence
from itertools import pairwise

from accum.config.defence import DefenceConfig
from accum.config.entries import FEDERATED, ROLES, Role
from accum.config.known_defences import DEFENCES

ACTS_ON = {
    "screen": "the images",
    "preaggregate": "clients' updates",
    "aggregate": "clients' updates",
    "bound": "the round's one update",
    "accept": "the finished step",
}
Link = tuple[str, Role]


def placed(links: Sequence[Link], per_client: bool) -> list[Link]:
    """``clip`` acts on each client if a later link still needs the clients' updates."""
    found: list[Link] = []
    for index, (name, role) in enumerate(links):
        later = {role for _, role in links[index + 1 :]} & {"preaggregate", "aggregate"}
        earlier = any(role == "aggregate" for _, role in links[:index])
        on_clients = name == "clip" and (later or (per_client and not earlier))
        found.append((name, "preaggregate" if on_clients else role))
    return found


def check_order(links: Sequence[Link]) -> None:
    aggregators = [name for name, role in links if role == "aggregate"]
    if len(aggregators) > 1:
        raise ValueError(
            f"defence.name: {aggregators[0]} and {aggregators[1]} are both aggregators, and the "
            "first leaves one update, with nothing to aggregate; keep one"
        )
    for (first, its), (second, then) in pairwise(links):
        if ROLES.index(its) > ROLES.index(then):
            raise ValueError(
                f"defence.name: {second} acts on {ACTS_ON[then]}, so it cannot run after {first}; "
                f"write {second}+{first}"
            )


def check_chain(defence: DefenceConfig, setting: str, sampled: int, tolerated: int) -> None:
    """Of the built-in links. The user's own are checked once their classes are loaded."""
    known = [(name, DEFENCES[name]) for name in defence.links if name in DEFENCES]
    updates = sampled
    for name, entry in known:
        if setting not in entry.applies:
            raise ValueError(
                f"defence.name: {name} inspects {ACTS_ON[entry.role]}, so it does not apply to "
                f"attack.setting: {setting}"
            )
        if name == "clip" and defence.per_client and setting not in FEDERATED:
            raise ValueError(f"defence.per_client does not apply to attack.setting: {setting}")
    if not defence.factories:
        check_order(placed([(name, entry.role) for name, entry in known], defence.per_client))
    for name, entry in known:
        if updates < (needed := entry.needs(tolerated)):
            cause = f"the links before it leave {updates}"
            if updates == sampled:
                cause = f"federation.sampled is {sampled}"
            raise ValueError(
                f"defence.name: {name} needs at least {needed} updates to allow for {tolerated} "
                f"malicious clients, but {cause}; raise federation.sampled or lower "
                "defence.tolerated"
            )
        updates = entry.leaves(updates, defence)


def withstood(defence: DefenceConfig, sampled: int, tolerated: int) -> int | None:
    """The most malicious clients of a round that the aggregator outvotes, if it works by vote."""
    for entry in defence.entries:
        if entry.withstands:
            return entry.withstands(sampled, tolerated)
        sampled = entry.leaves(sampled, defence)
    return None
