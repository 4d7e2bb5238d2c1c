"""``audit.json``: the record of an audit from which the terminal and the report are drawn."""

import math
from collections.abc import Iterable, Mapping

from pydantic import BaseModel, ValidationError

from accum.auditing.outcome import BROKEN, HELD, STOPPED, Row, audit_row, empty_row, without_control
from accum.auditing.standard import STANDARD_ORDER
from accum.evaluation.breaks import fresh_seeds
from accum.evaluation.leaderboard import Leaderboard
from accum.evaluation.summary import summarise
from accum.files import write_atomically
from accum.reporting.outputs import as_json
from accum.store.folder import AuditFolder
from accum.store.records import FORMAT_VERSION, Manifest, Plan, Result

Sweeps = Mapping[str, tuple[Manifest, Mapping[str, Result]]]
"""By defence, those that have begun."""


class AttackSet(BaseModel):
    version: int
    attacks: list[str]


class Audit(BaseModel):
    """A field that is added needs a default, since stored audits are read back."""

    format_version: int = FORMAT_VERSION
    name: str
    finished: bool
    setting: str
    data: str
    model: str
    seed: int
    effort: int
    harm: float
    accuracy_clean: float | None
    accuracy_floor: float | None
    clients: int | None
    malicious: int | None
    epsilon: float | None
    attack_set: AttackSet
    seeds: list[int]
    utilisation: float | None = None
    """The share of the workers' time that was used."""
    command: str
    recommendation: str
    defences: list[Row]
    control: Row | None = None
    """The victim with no defence, whether or not it is among ``defences``."""


def write_audit(folder: AuditFolder, plan: Plan, sweeps: Sweeps) -> Audit:
    audit = summarise_audit(folder, plan, sweeps)
    write_atomically(folder.summary_file, as_json(audit))
    return audit


def read_audit(folder: AuditFolder) -> Audit | None:
    """None if it is missing or damaged, since it can be made again."""
    try:
        return Audit.model_validate(folder.summary())
    except ValidationError:
        return None


def row_of(folder: AuditFolder, plan: Plan, sweeps: Sweeps, name: str) -> Row:
    """Before the control is taken into account."""
    version = plan.earlier.get(name, plan.attack_set)
    row = empty_row(name, folder.sweep_of(name).path.name, plan.errors.get(name), version)
    if name not in sweeps:
        return row
    board = Leaderboard.of(*sweeps[name])
    return audit_row(row, board, summarise(sweeps[name][0], board))


def rows_of(
    folder: AuditFolder, plan: Plan, sweeps: Sweeps, names: Iterable[str]
) -> dict[str, Row]:
    """These defences' rows, and the control's."""
    wanted = dict.fromkeys(filter(None, [*names, plan.control]))
    rows = {name: row_of(folder, plan, sweeps, name) for name in wanted}
    if plan.control and rows[plan.control].outcome == BROKEN:
        return rows
    return {name: without_control(row) for name, row in rows.items()}


def summarise_audit(folder: AuditFolder, plan: Plan, sweeps: Sweeps) -> Audit:
    config, manifests = plan.config, [manifest for manifest, _ in sweeps.values()]
    found = rows_of(folder, plan, sweeps, plan.defences)
    rows, control = [found[name] for name in plan.defences], found.get(plan.control or "")
    clean = next((m.accuracy_clean for m in manifests if m.accuracy_clean is not None), None)
    contents = next((m.contents for m in manifests if m.contents), None)
    tried = dict.fromkeys(name for row in rows for name in row.attacks)
    attacks = [*(n for n in STANDARD_ORDER if n in tried), *(tried.keys() - set(STANDARD_ORDER))]
    online = config.attack.online
    return Audit(
        name=plan.name,
        finished=all(
            name in sweeps and Leaderboard.of(*sweeps[name]).finished for name in plan.sweeps
        ),
        setting=config.attack.setting,
        data=config.data.source,
        model=contents.model if contents else config.model_name,
        seed=config.seed,
        effort=plan.effort,
        harm=config.search.harm,
        accuracy_clean=clean,
        accuracy_floor=None if clean is None else config.search.floor(clean),
        clients=None if online else config.federation.sampled,
        malicious=None if online else config.federation.malicious,
        epsilon=config.attack.epsilon if online else None,
        attack_set=AttackSet(version=plan.attack_set, attacks=attacks),
        seeds=max((fresh_seeds(m.config, "confirmation") for m in manifests), key=len, default=[]),
        utilisation=plan.usage.share,
        command=plan.command,
        recommendation=recommendation(rows, control),
        defences=rows,
        control=control,
    )


def recommendation(rows: list[Row], control: Row | None = None) -> str:
    """One sentence."""
    if control and control.seeds and control.outcome != BROKEN:
        return (
            "These attacks did not break the victim even with no defence, so this audit cannot "
            "tell the defences apart; check that the attacker's budget is as large as you fear, "
            "and raise --effort."
        )
    if held := [row for row in rows if row.outcome == HELD]:
        return _advice(*sorted(held, key=_preference))
    if stopped := [row for row in rows if row.outcome == STOPPED]:
        best = min(stopped, key=lambda row: (row.stopped_learning == "clean", _preference(row)))
        return f"No defence simply held: {best.name} kept the accuracy, but {best.why_stopped}."
    if undecided := [row.name for row in rows if row.outcome != BROKEN]:
        return f"No defence can be recommended yet; still undecided: {', '.join(undecided)}."
    if len(rows) == 1:
        return f"Do not rely on {rows[0].name}: {_fall(rows[0])}."
    least = min(rows, key=lambda row: row.harm or 0.0)
    return (
        f"No defence held; the smallest confirmed drop was under {least.name}, where "
        f"{_fall(least)}."
    )


def _advice(best: Row, *others: Row) -> str:
    """It claims nothing of numbers of clients that were not searched."""
    words = f"Use {best.name}, which held against these attacks for {best.horizon:,} rounds"
    if others:
        cheapest = _preference(best)[0] < _preference(others[0])[0]
        words += f" and costs {'less' if cheapest else 'no more'} accuracy than any other that did"
    limits = []
    if fewest := best.fewest_clients:
        limits.append(f"{fewest} malicious clients in a round broke it")
    if any(warning.code == "fewer_attacks" for warning in best.warnings):
        limits.append("not every standard attack suits this victim")
    return f"{words}; but {', and '.join(limits)}." if limits else f"{words}."


def _fall(row: Row) -> str:
    how = " between two readings" if row.fell_between_readings else ""
    return (
        f"{row.attack} took {row.harm:z.1f} points{how} on average, and {row.broken} of "
        f"{row.seeds} fresh seeds broke"
    )


def _preference(row: Row) -> tuple[float, ...]:
    """The accuracy that it is shown to cost, in whole points; then more clients withstood, where a
    defence that no number broke withstands all; then the drop."""
    lost = round(row.price.shown_loss) if row.price else 0
    return lost, -(row.fewest_clients or math.inf), row.harm or 0.0
