"""A report as a record, and its files: one page that works offline, with its figures and tables."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2

from accum.contents import Contents
from accum.files import write_atomically
from accum.reporting.charts import Chart, plotly_figure, save_chart
from accum.reporting.paper import save_for_paper
from accum.reporting.tables import Column, Table, display, to_csv, to_latex

SIGNATURE = '<meta name="generator" content="accum">'


@dataclass(frozen=True)
class Page:
    title: str
    subtitle: str
    verdict: str
    lead_charts: list[Chart]
    lead_tables: list[Table]
    warnings: list[str]
    charts: list[Chart] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    command: str | None = None
    unshown: list[Table] = field(default_factory=list)
    """These are saved as files, and left off the page."""
    read: list[str] = field(default_factory=list)
    """Sentences on what was read."""
    contents: Contents | None = None
    tables_first: bool = False
    """Whether ``tables`` are the answer, and so come before the figures."""


def render(template: str, charts: Iterable[Chart], **values: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("accum.reporting"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["display"] = display
    environment.tests["column"] = lambda value: isinstance(value, Column)
    figures = {chart.name: plotly_figure(chart) for chart in charts}
    plotly = figures and files("plotly").joinpath("package_data/plotly.min.js").read_text("utf-8")
    return environment.get_template(template).render(values, figures=figures, plotly=plotly)


def write_page(page: Page, path: Path) -> None:
    # The first sentence is the headline. A case's or a defence's own full stop only shortens it.
    headline, stop, rest = page.verdict.partition(". ")
    headline += stop
    html = render(
        "report.html",
        [*page.lead_charts, *page.charts],
        title=page.title,
        page=page,
        headline=headline,
        rest=rest,
    )
    write_atomically(path, html)


def write_table(table: Table, folder: Path) -> list[Path]:
    paths = [folder / "tables" / f"{table.name}.{kind}" for kind in ("csv", "tex")]
    for path, form in zip(paths, (to_csv, to_latex), strict=True):
        write_atomically(path, form(table))
    return paths


def write_attachments(page: Page, folder: Path) -> None:
    written = set()
    for chart in (*page.lead_charts, *page.charts):
        paths = [folder / "figures" / f"{chart.name}.{kind}" for kind in ("png", "pdf")]
        (save_for_paper if chart.for_paper else save_chart)(chart, *paths)
        written.update(paths)
    for table in (*page.lead_tables, *page.tables, *page.unshown):
        written.update(write_table(table, folder))
    # These describe a winner, and must not outlast it.
    for name in ("confirmation", "price", "alignment", "importance"):
        for stale in {
            *folder.glob(f"figures/{name}.p[nd][gf]"),
            *folder.glob(f"tables/{name}.[ct][se][vx]"),
        } - written:
            stale.unlink()
