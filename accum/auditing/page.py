"""An audit's report, figures and tables, from its ``audit.json`` alone."""

from accum.auditing import tables as audit_tables
from accum.auditing.charts import OUTCOMES, heat_map, price_plot
from accum.auditing.outcome import STOPS
from accum.auditing.static import save_heat_map, save_price_plot
from accum.auditing.tables import Audit
from accum.files import write_atomically
from accum.reporting import placing
from accum.reporting.page import render, write_table
from accum.reporting.tables import counted
from accum.store.folder import AuditFolder


def write_audit_report(folder: AuditFolder, audit: Audit) -> None:
    heat, plot = heat_map(audit), price_plot(audit)
    defences = audit_tables.defences_table(audit)
    html = render(
        "audit.html",
        title=audit["name"],
        audit=audit,
        recommendation=audit_tables.recommendation(audit),
        facts=_facts(audit),
        heat=heat,
        plot=plot,
        table=defences,
        link=audit_tables.link,
        links=[audit_tables.link(defence) for defence in audit["defences"]],
        figures=audit_tables.figures,
        outcomes=OUTCOMES,
        stops=STOPS,
        font=placing.FONT,
    )
    write_atomically(folder.path / "report.html", html)
    for table in (defences, audit_tables.attacks_table(audit)):
        write_table(table, folder.path)
    figures, kinds = folder.path / "figures", ("png", "pdf")
    save_heat_map(heat, *(figures / f"attacks.{kind}" for kind in kinds))
    paths = [figures / f"price.{kind}" for kind in kinds]
    if plot.spots:
        save_price_plot(plot, *paths)
    else:
        for stale in paths:
            stale.unlink(missing_ok=True)


def _facts(audit: Audit) -> list[str]:
    facts = [f"{audit['setting']} learning", audit["data"], audit["model"]]
    if audit["malicious"] is not None:
        facts.append(f"{audit['malicious']} of {counted(audit['clients'], 'client')} malicious")
    for key, form in (
        ("epsilon", "ε {:.3g}"),
        ("accuracy_clean", "clean accuracy {:.1f}%"),
        ("accuracy_floor", "floor {:.1f}%"),
    ):
        if audit[key] is not None:
            facts.append(form.format(audit[key]))
    return facts
