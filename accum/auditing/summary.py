"""``audit.json``: the record of an audit from which the terminal and the report are drawn."""

from collections.abc import Iterable, Mapping

from pydantic import BaseModel, ValidationError

from accum.auditing.advice import recommendation, untested
from accum.auditing.outcome import audit_row, implies, joined, without_control
from accum.auditing.rows import BROKEN, Row, empty_row
from accum.auditing.standard import STANDARD_ORDER
from accum.evaluation.breaks import fresh_seeds
from accum.evaluation.procedure.boards import board_of
from accum.evaluation.summary import summarise
from accum.files import write_atomically
from accum.reporting.outputs import as_json
from accum.store.folder import AuditFolder
from accum.store.records import FORMAT_VERSION, Manifest, Plan, Result, parts_of

Sweeps = Mapping[str, tuple[Manifest, Mapping[str, Result]]]
"""By ``sweep_name``, those that have begun."""


class AttackSet(BaseModel):
    version: int
    attacks: list[str]


class Audit(BaseModel):
    """The content of ``audit.json``. A new field needs a default, since stored audits are read
    back."""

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

    @property
    def lines(self) -> list[Row]:
        return [line for row in self.defences for line in row.lines]


def stored_sweeps(folder: AuditFolder, plan: Plan) -> dict[str, tuple[Manifest, dict[str, Result]]]:
    return {
        name: (sweep.manifest(), sweep.results())
        for name in plan.sweeps
        if (sweep := folder.sweep_of(name)).manifest_file.exists()
    }


def write_audit(folder: AuditFolder, plan: Plan, sweeps: Sweeps) -> Audit:
    audit = summarise_audit(folder, plan, sweeps)
    write_atomically(folder.summary_file, as_json(audit))
    return audit


def read_audit(folder: AuditFolder) -> Audit | None:
    """The stored summary, or None if it is missing or damaged. It can be made again."""
    try:
        return Audit.model_validate(folder.summary())
    except ValidationError:
        return None


def row_of(folder: AuditFolder, plan: Plan, sweeps: Sweeps, name: str) -> Row:
    """The row of one sweep, before the control is taken into account."""
    version = plan.earlier.get(name, plan.attack_set)
    row = empty_row(name, folder.sweep_of(name).path.name, plan.errors.get(name), version)
    if name not in sweeps:
        return row
    board = board_of(*sweeps[name])
    return audit_row(row, board, summarise(sweeps[name][0], board))


def rows_of(
    folder: AuditFolder, plan: Plan, sweeps: Sweeps, names: Iterable[str]
) -> dict[str, Row]:
    """The items of these defences and of the control, by name."""
    found = {
        name: {parts_of(s)[1]: row_of(folder, plan, sweeps, s) for s in plan.sweeps_of(name)}
        for name in dict.fromkeys(filter(None, [*names, plan.control]))
    }
    broke = {k for k, row in found.get(plan.control or "", {}).items() if row.outcome == BROKEN}

    def controlled(rows: dict[str, Row], knowledge: str) -> Row | None:
        row = rows.get(knowledge)
        return row if not row or broke & {knowledge, "own"} else without_control(row)

    return {n: joined(controlled(r, "full"), controlled(r, "own")) for n, r in found.items()}


def next_sweep(folder: AuditFolder, plan: Plan, sweeps: Sweeps, ended: str) -> str | None:
    """The defence's other sweep, if that comes second and its outcome does not follow."""
    first, *second = plan.sweeps_of(parts_of(ended)[0])
    if ended != first or not second:
        return None
    limit = plan.fail_above if parts_of(first)[0] in plan.defences else None
    return None if implies(row_of(folder, plan, sweeps, first), limit) else second[0]


def _is_finished(folder: AuditFolder, plan: Plan, sweeps: Sweeps, name: str | None) -> bool:
    """Whether this sweep has finished, and also the one that must follow it."""
    if name is None:
        return True
    done = name in sweeps and board_of(*sweeps[name]).finished
    return done and _is_finished(folder, plan, sweeps, next_sweep(folder, plan, sweeps, name))


def summarise_audit(folder: AuditFolder, plan: Plan, sweeps: Sweeps) -> Audit:
    config, manifests = plan.config, [manifest for manifest, _ in sweeps.values()]
    found = rows_of(folder, plan, sweeps, plan.defences)
    rows, control = [found[name] for name in plan.defences], found.get(plan.control or "")
    clean = next((m.accuracy_clean for m in manifests if m.accuracy_clean is not None), None)
    contents = next((m.contents for m in manifests if m.contents), None)
    tried = dict.fromkeys(name for row in rows for line in row.lines for name in line.attacks)
    attacks = [
        *(n for n in STANDARD_ORDER if n in tried),
        *(n for n in tried if n not in STANDARD_ORDER),
    ]
    online = config.attack.online
    return Audit(
        name=plan.name,
        finished=all(
            _is_finished(folder, plan, sweeps, plan.sweeps_of(name)[0]) for name in plan.audited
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
        recommendation=f"{recommendation(rows, control)} {untested(plan.attack_set)}",
        defences=rows,
        control=control,
    )
