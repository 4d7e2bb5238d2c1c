"""Which procedure a sweep follows."""

from collections.abc import Mapping

from accum.evaluation.procedure.audit import AuditBoard
from accum.evaluation.procedure.halving import HalvingBoard
from accum.evaluation.procedure.sweep import Leaderboard
from accum.evaluation.procedure.verdict_first import VerdictFirstBoard
from accum.store import migrations
from accum.store.records import Manifest, Result


def board_of(manifest: Manifest, results: Mapping[str, Result]) -> Leaderboard:
    search = manifest.config.search
    kind = AuditBoard if search.horizon else Leaderboard
    if search.averages:
        kind = HalvingBoard
    elif search.confirm_broken is not None:
        kind = VerdictFirstBoard
    return kind(manifest.config, results, manifest.trials, migrations.former_rules(manifest))
