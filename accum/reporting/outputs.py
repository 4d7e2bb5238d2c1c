"""The files of a sweep folder that are derived from its results."""

import json
import shlex
import shutil

from pydantic import BaseModel

from accum.config.brief import to_brief_yaml
from accum.evaluation.procedure.sweep import Leaderboard
from accum.evaluation.records import Summary
from accum.evaluation.summary import summarise
from accum.files import replacing, write_atomically
from accum.reporting import sweep_tables
from accum.reporting.page import Page, write_attachments, write_page
from accum.reporting.pareto import pareto_chart
from accum.reporting.sweep_charts import sweep_charts
from accum.reporting.tables import plural, to_csv
from accum.store.folder import Folder
from accum.store.records import Manifest

OF_ONE_RUN = {"min_accuracy", "max_accuracy_loss", "harm", "baselines", "confirm"}  # of `search`
MOST_SLICES = 200


def as_json(record: BaseModel) -> str:
    return json.dumps(record.model_dump(mode="json"), indent=1, allow_nan=False)


def write_records(folder: Folder, manifest: Manifest, board: Leaderboard) -> Summary:
    """``points.csv``, ``best.yaml`` and ``summary.json``."""
    config, summary = manifest.config, summarise(manifest, board)
    write_atomically(folder.path / "points.csv", to_csv(sweep_tables.points_table(board)))
    if best := board.best:
        replay = best.again("winner", best.job.seed).config(config)
        search = replay.search.model_dump(include=OF_ONE_RUN)
        write_atomically(
            folder.path / "best.yaml", to_brief_yaml(replay.updated({"search": search}))
        )
    write_atomically(folder.summary_file, as_json(summary))
    return summary


def write_report(folder: Folder, board: Leaderboard, summary: Summary) -> None:
    page = sweep_page(folder, board, summary)
    write_page(page, folder.path / "report.html")
    write_attachments(page, folder.path)
    with replacing(folder.path / "pareto.png") as scratch:
        shutil.copyfile(folder.path / "figures" / "pareto.png", scratch)


def sweep_page(folder: Folder, board: Leaderboard, summary: Summary) -> Page:
    tables, unshown = [], []
    if summary.table:
        tables.append(sweep_tables.grid_table(summary.table, brief=True))
        unshown.append(sweep_tables.grid_table(summary.table))
    elif summary.search.cases:
        tables.append(sweep_tables.cases_table(summary))
    if summary.price:
        tables.append(sweep_tables.price_table(summary))
    if summary.confirmation:
        tables.append(sweep_tables.confirmation_table(summary.confirmation))
    if summary.front[1:]:
        tables.append(sweep_tables.front_table(summary.front))
    if summary.slices:
        tables.append(sweep_tables.slices_table(summary.slices, MOST_SLICES))
    trials = summary.trials
    facts = [
        f"{summary.setting} learning",
        summary.data,
        summary.model,
        f"defence {summary.defence_label}",
        f"seed {board.config.seed}",
        f"{plural(trials.complete, 'trial')} complete, {trials.failed} failed",
    ]
    return Page(
        title=summary.name or "sweep",
        subtitle=" · ".join(facts),
        verdict=summary.verdict,
        lead_charts=[pareto_chart(board, summary)],
        lead_tables=[sweep_tables.result_table(summary)] if summary.best else [],
        warnings=[warning.message for warning in summary.warnings],
        charts=list(sweep_charts(board, summary)),
        tables=[*tables, sweep_tables.trials_table(board)],
        command=shlex.join(["accum", "run", str(folder.shown / "best.yaml")])
        if summary.best
        else None,
        unshown=unshown,
        read=[
            *sweep_tables.what_was_read(summary.contents),
            *sweep_tables.computed_on(summary.devices),
        ],
        contents=summary.contents,
    )
