"""From any config to the victim that it describes, and on to a sweep for each defence."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from pydantic import ValidationError

from accum.auditing import standard
from accum.auditing.standard import ATTACKERS, TRIALS_AN_ATTACK, Cases
from accum.config.entries import Need
from accum.config.loading import load_config
from accum.config.overrides import override_key
from accum.config.schema import Config, problems
from accum.config.space import why_unread
from accum.config.versions import upgraded
from accum.contents import Contents
from accum.errors import InputError
from accum.evaluation.procedure.rivals import MARGIN
from accum.outcome import Outcome, Survey
from accum.progress import Progress
from accum.store.folder import SURVEY
from accum.store.records import Plan, parts_of

if TYPE_CHECKING:
    from accum.runtime.inputs import Inputs
    from accum.simulation.preparation import Given

PRICE_ROUNDS = 50
KNOWLEDGE = "attack.knowledge"
# Keys of `search` that say how much work to spend. A sweep's say nothing about an audit's.
BUDGET = ("trials", "race_seeds", "stop_at", "fewest_clients", "baselines", "parallel")
# Of these blocks only the named keys describe the victim, or an attack that the user adds.
KEPT = {
    "attack": ("setting", "epsilon", "ratio", "labels", "momentum", "factory", "options", "steps"),
    "search": ("min_accuracy", "max_accuracy_loss", "harm", "confirm", "horizon", *BUDGET),
    "probes": (),
}


def victim_of(config: Config, overridden: Iterable[str]) -> Config:
    """The keys of ``BUDGET`` count only if they were overridden. The attacker has today's powers,
    whatever the config's version."""
    given = set(map(override_key, overridden))
    values = upgraded(config.plain(), given)
    for block, keys in KEPT.items():
        values[block] = {key: value for key, value in values[block].items() if key in keys}
    for key in (key for key in BUDGET if f"search.{key}" not in given):
        del values["search"][key]
    values["search"].setdefault("fewest_clients", True)
    if not config.attack.factory:
        del values["attack"]["steps"]
    return Config.model_validate(values)


def attackers_of(config: Config, overridden: Iterable[str], option: str | None) -> list[str]:
    """The option decides, then a config that states its attacker. Otherwise both are judged."""
    stated = config.attack.knowledge == "own" or KNOWLEDGE in map(override_key, overridden)
    asked = option if option is not None else config.attack.knowledge if stated else "both"
    if (asked := str(asked).strip().lower()) not in (*ATTACKERS, "both"):
        raise InputError(f"--knowledge must be own, full or both, not {option!r:.60}")
    return [each for each in ATTACKERS if asked in (each, "both")]


def ignored(config: Config, overridden: Iterable[str], defences: Iterable[str]) -> list[str]:
    """The keys that the config or the overrides set, and that make no difference to this audit."""
    given, victim = set(map(override_key, overridden)), victim_of(config, overridden)
    usual = Config.model_validate({"format_version": config.format_version}).plain()
    given |= {
        f"{block}.{key}"
        for block in (*KEPT, "defence")
        for key, value in config.plain()[block].items()
        if value != usual[block][key]
    }
    audited = [defended(victim, name) for name in defences]

    def is_ignored(block: str, key: str = "", *_: str) -> bool:
        if block == "defence":
            return key not in ("name", "factory") and all(
                why_unread(v, f"{block}.{key}") for v in audited
            )
        if block not in KEPT or not key or f"{block}.{key}" == KNOWLEDGE:
            return False
        return key not in KEPT[block] or config.get(f"{block}.{key}") != victim.get(
            f"{block}.{key}"
        )

    return sorted(key for key in given if is_ignored(*key.split(".")))


def defended(victim: Config, defence: str) -> Config:
    """The victim behind this defence, with only those of its ``defence`` keys that it reads."""
    chosen = {"defence.name": defence, "defence.factory": None}
    try:
        bare = victim.updated({"defence": {"name": defence}})
        own = {
            key: value
            for key, value in victim.plain()["defence"].items()
            if f"defence.{key}" not in chosen and not why_unread(bare, f"defence.{key}")
        }
        if not bare.defence.factories:
            own["options"] = {}
        if "price_rounds" not in _changed(victim):
            own["price_rounds"] = PRICE_ROUNDS
        return victim.updated({"defence": own | {"name": defence}})
    except ValidationError as error:
        reason = problems(error)[0][1].removeprefix("defence.name: ")
        raise InputError(f"--defences: {reason}") from None


def _changed(victim: Config) -> set[str]:
    return set(victim.defence.model_dump(exclude_defaults=True))


def survey_sweep(victim: Config) -> Config:
    """One trial with no attack, which trains the burn-in model and surveys it."""
    once: dict[str, Any] = {"search.trials": 1, "search.confirm": 0, "search.baselines": False}
    once |= {"search.stop_at": None, "search.fewest_clients": False}
    attack = {"attack.strategy": "none", "attack.steps": 0, "probes.survey": True}
    return _without_own(defended(victim, "none")).updated(once | attack)


def audit_sweep(
    victim: Config, sweep: str, cases: Cases, effort: int, search: Mapping[str, Any]
) -> Config:
    """The config of one sweep of an audit. ``search`` holds further keys of that block."""
    name, (defence, knowledge) = f"{victim.name}: {sweep}", parts_of(sweep)
    searched = sum("space" in case for case in cases.values())
    trials = len(cases) - searched + TRIALS_AN_ATTACK * searched * effort
    parallel = victim.search.parallel
    chosen = {
        "cases": cases,
        "trials": victim.search.trials or trials,
        "parallel": standard.PARALLEL if parallel is None else parallel,
        "confirm": victim.search.confirm * effort,
        "horizon": horizon_of(victim) * effort,
        "seeds": 1,
        "race": 2 + effort,
        "start": "middle",
        "ridge": False,
    }
    changes = {f"search.{key}": value for key, value in (chosen | dict(search)).items()}
    changes |= {"name": name, "tracking.experiment": victim.tracking.experiment or victim.name}
    changes["attack.knowledge"] = knowledge
    return load_config(_without_own(defended(victim, defence)).plain(), changes)


def horizon_of(victim: Config) -> int:
    return victim.search.horizon or standard.HORIZON[victim.attack.setting]


def _without_own(config: Config) -> Config:
    return config.updated({"attack.factory": None, "attack.options": {}})


class Planner:
    """A named defence that cannot run is an error. One of the standard set is left out."""

    def __init__(
        self,
        victim: Config,
        defences: str | Sequence[str] | None,
        effort: int,
        fail_above: float | None,
        progress: Progress,
        stored: Plan | None = None,
        all_seeds: bool = False,
        as_begun: bool = False,
    ) -> None:
        """``stored`` is the plan of the audit that goes on. With ``all_seeds``, a broken defence
        runs on all the fresh seeds. ``as_begun`` is for an audit that an earlier release left
        unfinished: every defence then gets the whole search, and no slice is attacked."""
        self.victim, self.effort = victim, effort
        self._all_seeds = all_seeds or effort > 1 or fail_above is not None
        self._as_begun = as_begun
        self._contents: Contents | None = None
        """Of the data, unless no slice is attacked."""
        self._needs_a_drop = fail_above is not None or bool(victim.search.stop_at)
        self._least_aim = MARGIN * (fail_above or 0.0)
        """Neither the search nor an attack settles for less."""
        self.progress, self.named = progress, defences is not None
        self._lacks: set[Need] = set()
        self.names = self._asked(defences)
        undefended = (name for name in self.names if name.lower() == "none")
        self.control = next(undefended, "none")
        """Unless these attacks break the victim with no defence, their failure shows nothing."""
        self._rows = {*self.names, *(stored.defences if stored else ())}

    def _asked(self, defences: str | Sequence[str] | None) -> list[str]:
        victim = self.victim
        if defences is None:
            usual = standard.STANDARD_DEFENCES[victim.attack.setting]
            return list(dict.fromkeys([*usual, victim.defence.source]))
        given = defences.split(",") if isinstance(defences, str) else defences
        names = [name.strip() for name in given if name.strip()]
        if not names:
            raise InputError("--defences names no defence; leave it out for the standard set")
        # Two spellings of one defence get one row, under the first.
        distinct = {defended(victim, name).defence.source: name for name in names[::-1]}
        return [name for name in dict.fromkeys(names) if name in distinct.values()]

    def checked(
        self, given: "Given | None" = None, address: str | None = None
    ) -> dict[str, "Inputs"]:
        """The inputs of the survey, the control and each defence. It settles the victim."""
        self.progress.update("checks", 0, 1, "reading the data and trying the model")
        from accum.runtime.inputs import Inputs, VictimFiles

        whole = bool(self.victim.attack.factory) or any(":" in name for name in self.names)
        files = VictimFiles(survey_sweep(self.victim), self.progress, given, whole, address)
        unset = given.unset if given else ()
        self.victim = self.victim.updated({key: files.config.get(key) for key in unset})
        found = {SURVEY: Inputs(survey_sweep(self.victim), self.progress, files)}
        if not self._as_begun:
            self._contents = found[SURVEY].contents
        self._lacks = files.preflight.lacks(self.victim)
        for name in dict.fromkeys([self.control, *self.names]):
            try:
                config = self._sweep(name, standard.USUAL, {})
                found[name] = Inputs(config, self.progress, files)
            except InputError as error:
                if self.named or name in ("none", self.victim.defence.source):
                    raise
                reason = str(error).removeprefix("--defences: ")
                self.progress.notice(f"{name} is left out: {reason}.")
        self.progress.update("checks", 1, 1)
        return found

    def attackers(self, defence: str, asked: Collection[str]) -> list[str]:
        """The attackers in the order in which they run. The one whose outcome may settle the
        other's goes first: a participant's break, or a proof that holds against an insider."""
        proves = defended(self.victim, defence).certifies
        return [each for each in (ATTACKERS[::-1] if proves else ATTACKERS) if each in asked]

    def sweep(self, name: str, clean: Outcome) -> Config:
        """The config of the sweep that has this ``sweep_name``."""
        assert clean.survey
        search = self.victim.search
        if not (self._as_begun or (self._needs_a_drop and parts_of(name)[0] in self._rows)):
            return self._sweep(name, clean.survey, {"stop_at": None})
        stop = standard.clear_fall(clean.accuracy_clean, clean.survey.classes, search.harm)
        stop = search.stop_at or stop
        bars = {"stop_at": stop, "settle_at": min(stop, standard.SETTLED * search.harm)}
        bars = {key: self._raised(bar) for key, bar in bars.items()}
        return self._sweep(name, clean.survey, bars)

    def _raised(self, drop: float) -> float:
        return min(100.0, max(drop, self._least_aim))

    def _sweep(self, name: str, survey: Survey, bars: Mapping[str, float | None]) -> Config:
        from accum.defences.registry import links_of

        defence, knowledge = parts_of(name)
        config = defended(self.victim, defence)
        links = links_of(config.defence, config.attack.setting)
        inspected = any(link.kind.per_client or link.config.per_client for link in links)
        judged = any(link.judges for link in links)
        contents = self._contents
        targets = standard.slices_to_attack(self.victim, contents, survey) if contents else {}
        cases = standard.standard_attacks(self.victim, survey, inspected, judged, targets)
        cases = standard.likeliest_first(cases, config.defence.links)
        cases = {n: c for n, c in cases.items() if self._lacks.isdisjoint(standard.needs_of(c))}
        if knowledge == "own" or any(link.kind.secret for link in links):
            cases.pop("oracle", None)  # its questions would reach only its own examples
        cases = {name: standard.aimed_at(case, self._least_aim) for name, case in cases.items()}
        # Behind a mean, one insider can do all that many can. A participant gains from each more.
        counts = inspected or bool(knowledge == "own" and links and not config.attack.online)
        counts = counts and not config.certifies and self.victim.search.fewest_clients
        search: dict[str, Any] = {**bars, "fewest_clients": counts}
        if bars.get("stop_at") and not self.victim.attack.factory:  # their own attack comes last
            higher_bar = search["stop_at"] > search["settle_at"]
            search["settle_after"] = standard.quick_ones(cases) if higher_bar else 1
        if not self._as_begun:
            search["confirm_broken"] = self._fresh_seeds_if_broken(defence)
            if config.certifies:
                checks = (*standard.AGAINST_A_PROOF, self.victim.attack.factory)
                cases = {
                    n: case for n, case in cases.items() if n in checks or "attack.target" in case
                }
                if len(links) == 1 and config.victim.optimiser == "sgd":
                    cases = standard.without_priming(cases)
                search |= {"trials": self.victim.search.trials or len(cases), "race": 0}
        return audit_sweep(self.victim, name, cases, self.effort, search)

    def _fresh_seeds_if_broken(self, defence: str) -> int:
        """The control needs none unless it is a row of the table too."""
        if defence not in self._rows:
            return 0
        return self.victim.search.confirm * self.effort if self._all_seeds else standard.FEW_SEEDS
