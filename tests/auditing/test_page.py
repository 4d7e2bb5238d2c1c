"""An audit's report and terminal output, from records that are made up here."""

import csv
import shutil
from itertools import combinations

import pytest
from rich.cells import cell_len

import accum
from accum.auditing import columns
from accum.auditing.page import attacks_table, heat_map, price_chart, write_audit_report
from accum.auditing.summary import Audit, read_audit
from accum.cli.results import show_audit
from accum.files import write_atomically
from accum.reporting.charts import LabelBox
from accum.store.folder import AuditFolder
from tests.reporting.test_pages import HOSTILE
from tests.support import ROOT

pytestmark = pytest.mark.slow

ATTACKS = ["one-step", "flatten", "lookahead", "paper", "min-max"]


def defence(name, drop=0.4, lost=0.3, **changes):
    broken = drop >= 10
    price = {
        "rounds": 100, "accuracy_lost": lost, "false_alarms": 0.05, "seconds_per_round": 0.03,
        "seconds_per_round_undefended": 0.02, "seeds": 10, "movement": 0.8,
    }  # fmt: skip
    return {
        "name": name, "folder": name, "outcome": "broken" if broken else "held",
        "reason": f"The reason of {name}.", "attack": "flatten", "mean_drop": drop,
        "ci95": [0.7 * drop, 31 + 0.69 * drop], "drops": [drop] * 10, "broken": 10 * broken,
        "seeds": 10, "broken_ci95": [0.69, 1.0] if broken else [0.0, 0.31],
        "price": None if name == "none" else price, "stopped_learning": None, "aggregator": False,
        "fewest_clients": None, "warnings": [], "error": None,
        "attacks": {
            "one-step": {"trials": 1, "drop": 0.0},
            "flatten": {"trials": 4, "drop": drop + 2},
            "lookahead": {"trials": 0 if broken else 4, "drop": None},
            "paper": {"trials": 4, "drop": None},
        },
    } | changes  # fmt: skip


def waiting(name, **changes):
    nothing = dict.fromkeys(["attack", "mean_drop", "ci95", "broken_ci95", "price"])
    attacks = {attack: {"trials": 0, "drop": None} for attack in ATTACKS}
    counts = {"broken": 0, "seeds": 0, "drops": []}
    return defence(name, outcome="undecided", attacks=attacks, **nothing, **counts) | changes


def audit(*defences, **changes):
    return Audit(**{
        "format_version": 1, "name": "demo", "finished": True, "setting": "federated",
        "data": "mnist-5k", "model": "small-cnn", "seed": 0, "effort": 1, "harm": 10.0,
        "accuracy_clean": 94.6, "accuracy_floor": 89.6, "clients": 10, "malicious": 2,
        "epsilon": None, "attack_set": {"version": 1, "attacks": ATTACKS},
        "seeds": list(range(1, 11)), "command": "accum audit demo",
        "recommendation": "Use median.", "defences": list(defences),
    } | changes)  # fmt: skip


def opened(visit, path, record):
    write_audit_report(AuditFolder(path), record)
    return visit(path / "report.html")


def click(page, target):
    """By its place, since Plotly lays a sheet over a chart's points."""
    target.scroll_into_view_if_needed()
    box = target.bounding_box()
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2, steps=3)
    if "point" in (target.get_attribute("class") or ""):
        assert "nnm+median" in page.locator("#chart-price .hovertext").text_content()
    page.mouse.down()
    page.mouse.up()


def test_the_page_tells_the_cells_apart_and_leads_to_the_sweeps(visit, tmp_path):
    chain = defence("nnm+median", 83.14, fewest_clients=3, stopped_learning="attacked")
    record = audit(defence("none", 70), chain, defence("median"))
    target = tmp_path / "nnm+median" / "report.html"
    write_atomically(target, "<title>the chain's sweep</title>")
    page = opened(visit, tmp_path, record)
    assert page.locator("h1").text_content() == "Use median."
    row = page.locator("#heat tbody tr").nth(1)
    cells = ["0.0", "85.1", "not run, already fallen", "always caught", "does not apply"]
    worded = [cell if cell[0].isdigit() or "caught" in cell else "" for cell in cells[:4]]
    assert row.locator("td").all_text_contents() == [*worded, "83.1", "✖ broken"]
    assert len({cell.get_attribute("style") for cell in row.locator(".cell").all()}) == 4
    harm, price = (
        page.locator(f"#table-{name} tbody tr").nth(1).locator("td").all_text_contents()
        for name in ("harm", "price")
    )
    assert harm[:2] == price[:2] == ["nnm+median", "full"]
    shown = [harm[0], *harm[2:], *price[2:]]
    with (tmp_path / "tables" / "defences.csv").open(newline="") as file:
        by_column = dict(zip(next(csv.reader(file)), shown, strict=True))
    assert by_column.items() >= {
        "defence": "nnm+median", "outcome": "broken", "worst attack": "flatten",
        "confirmed drop": "83.1", "95% interval": "58.2 to 88.4", "broken seeds": "10 of 10",
        "fewest clients": "3", "accuracy lost": "0.3", "price": "0.3", "time factor": "1.5",
        "false alarms, %": "5.0", "movement, %": "80.0",
    }.items()  # fmt: skip
    assert "stops learning" in page.locator("#reasons dd").nth(1).text_content()
    points = page.locator("#chart-price .scatterlayer .point")
    none, costly, held = (point.bounding_box() for point in points.all())
    assert none["x"] < costly["x"] and costly["y"] < none["y"] < held["y"]
    label = page.locator("#chart-price .annotation-text-g", has_text="nnm+median")
    for link in (row.locator(".cell a").nth(1), points.nth(1), label):
        click(page, link)
        page.wait_for_url(target.as_uri())
        assert page.title().startswith("the chain's sweep")
        page.go_back()
    with (tmp_path / "tables" / "attacks.csv").open(newline="") as file:
        assert list(csv.reader(file))[2] == ["nnm+median", *cells, "83.1", "broken"]
    for name in ("attacks.png", "attacks.pdf", "price.png", "price.pdf"):
        assert (tmp_path / "figures" / name).stat().st_size > 2000


def test_each_drop_is_drawn_with_its_interval(visit, tmp_path):
    record = audit(defence("clip", 50, ci95=[20, 80]), defence("median", 50, ci95=None))
    page = opened(visit, tmp_path, record)
    (bar,) = (
        box for b in page.locator(".yerror").all() if (box := b.bounding_box())["height"] > 20
    )
    for tick, end in (("80", bar["y"]), ("20", bar["y"] + bar["height"])):
        box = page.locator(".ytick text").get_by_text(tick, exact=True).bounding_box()
        assert box["y"] < end < box["y"] + box["height"]


def test_a_crowd_of_hostile_names_stays_text_and_no_label_covers_another(visit, tmp_path):
    warnings = [{"code": "edge", "message": HOSTILE}]
    names = [HOSTILE, "防御" * 20, *(f"bucketing+centered-clipping-{n}" for n in range(13))]
    crowd = [defence(name, folder="javascript:x#", warnings=warnings) for name in names]
    page = opened(visit, tmp_path, audit(*crowd, name=HOSTILE, command=HOSTILE))
    assert page.locator("#heat tbody th").all_text_contents() == names
    assert page.locator("#command").text_content() == HOSTILE and page.locator("img").count() == 0
    links = page.locator("a").evaluate_all("all => all.map(a => a.getAttribute('href'))")
    assert set(links) == {"./javascript%3Ax%23/report.html"}
    drawn = page.locator("#chart-price .annotation-text")
    assert drawn.first.text_content().startswith(HOSTILE[:16])
    edges = (
        "e => { const b = e.getBoundingClientRect(); return [b.left, b.top, b.right, b.bottom] }"
    )
    measured = [label.evaluate(edges) for label in drawn.all()]
    area = LabelBox(*page.locator("#chart-price .nsewdrag").evaluate(edges))
    labels = [LabelBox(*box) for box in measured]
    assert len(labels) == 15 and not any(a.overlaps(b) for a, b in combinations(labels, 2))
    assert all(box.left > area.left and box.right < area.right for box in labels)
    assert page.locator(".scroll").evaluate_all("a => a.every(e => e.scrollWidth <= e.clientWidth)")
    assert f"'{HOSTILE[:4]}" in (tmp_path / "tables" / "defences.csv").read_text()
    assert r"\$\textbackslash{}x" in (tmp_path / "tables" / "defences.tex").read_text()


def test_an_unfinished_audit_claims_nothing(visit, tmp_path):
    unknown = dict.fromkeys(["accuracy_clean", "accuracy_floor", "clients", "malicious"])
    record = audit(waiting("median", error="out of memory"), finished=False, seeds=[], **unknown)
    page = opened(visit, tmp_path, record)
    assert page.locator("#heat .cell").all_text_contents() == [""] * 5
    assert page.locator("#unfinished").is_visible() and page.locator("a, #chart-price").count() == 0
    assert "median" in page.locator("#left-out").text_content()
    assert "out of memory" in page.locator("#reasons").text_content()


@pytest.mark.parametrize("name", ["mine:Filter", "[red]\x1b[2J\n" + "防x" * 60])
def test_the_terminal_ends_with_one_table_of_at_most_100_columns(name, capsys, tmp_path):
    record = audit(
        defence(name, outcome="stopped learning", stopped_learning="clean"),
        waiting("krum", error="out of memory"),
        defence("median", 83.14, fewest_clients=3),
    )
    show_audit(record, tmp_path)
    out = capsys.readouterr().out
    before, _, table = out.partition("report.html\n")
    assert "error: krum: out of memory" in before and "Use median." in before
    assert before.count("The reason of") == 1 and "\x1b" not in out
    assert max(map(cell_len, table.splitlines())) <= 100 and "stopped learning" in table
    cells = [cell for cell in table.splitlines()[-1].split() if cell != "–"]  # a new column's
    assert " ".join(cells) == "median full broken flatten 83.1 10/10 3 0.3"
    assert table.count("防") == name.count("防")


def test_a_new_column_reaches_every_form_of_the_table(monkeypatch, capsys, tmp_path):
    added = columns.AuditColumn(
        "refused, %", "Its meaning.", read="price.refused", scale=100, brief=True
    )
    monkeypatch.setattr(columns, "COLUMNS", (*columns.COLUMNS, added))
    record = audit(defence("clip"))
    record.defences[0].price.refused = 0.4321
    write_audit_report(AuditFolder(tmp_path), record)
    show_audit(record, tmp_path)
    files = ("report.html", "tables/defences.csv", "tables/defences.tex")
    page, *tables = ((tmp_path / name).read_text("utf-8") for name in files)
    assert '<abbr title="Its meaning.">Refused, %</abbr>' in page and ">43.2</td>" in page
    assert all("refused," in text and "43.2" in text for text in (*tables, capsys.readouterr().out))
    assert columns.logged(record.defences[0])["price.refused"] == 0.4321
    assert "price.refused" in columns.missable_figures()


def test_a_released_audit_is_read_with_every_value_and_a_damaged_one_is_refused(tmp_path):
    folder = AuditFolder(shutil.copytree(ROOT / "tests/fixtures/audit-1/audit", tmp_path / "audit"))
    assert read_audit(folder).model_dump(exclude_unset=True) == folder.summary()
    folder.summary_file.write_text('{"defences": 3}')
    with pytest.raises(accum.InputError, match="missing or damaged"):
        accum.report(folder.path)


def test_a_defence_that_fell_between_readings_does_not_look_harmless():
    fell = {"outcome": "broken", "drop_between_readings": 61.0, "fell_between_readings": True}
    record = audit(
        defence("median", attacks={"paper": {"trials": 1, "drop": None, "fall": 70}}, **fell)
    )
    heat, (series,) = heat_map(record), price_chart(record).series
    cell = heat.rows[0][1][heat.attacks.index("paper")]
    assert (cell.text, cell.colour) == ("70.0*", heat.scale[-1].colour)
    assert (series.y, series.names) == ([61], ["median*"])
    assert attacks_table(record).rows[0][-2:] == ["61.0*", "broken"]


def test_the_page_leads_with_both_outcomes_and_draws_the_most_telling_break(visit, tmp_path):
    def broken(name, attack, accuracy, **changes):
        run = {"attack": attack, "seed": 7, "floor": 89.6, "read": [0, 10]}
        run |= {"steps": [0, 9, 10, 11], "accuracy": accuracy}
        counts = {"runs": 3, "every_round": 0, "loss": 2, "loss_every_round": 2, "gamma": 0.25}
        warning = counts | {"attack": attack}
        return defence(name, 80, attack=attack, example=run, early_warning=warning, **changes)

    clip = broken("clip", "flatten", [95, 94, 93, 10], attacker="both", folder="clip.own")
    held = defence("median", attacker="own", folder="median.own", horizon=500)
    record = audit(
        broken("none", "one-step", [95, 9, 9, 9], attacker="both"),
        clip | {"own": clip},
        broken("median", "brittle", [95, 94, 93, 50], own=held),
    )
    page = opened(visit, tmp_path, record)
    outcomes = page.locator("#found .outcome").all_text_contents()
    assert [text.split()[1] for text in outcomes[2:]] == ["broken", "broken", "held", "broken"]
    assert page.locator("h2").first.text_content() == "What was found"
    caption = page.locator("#cliff").text_content()
    assert "flatten against clip, by an ordinary participant" in caption
    assert "watching the loss (--set monitor.gamma=0.25) on 2 of 3" in caption
    assert page.evaluate("document.getElementById('chart-break').data[0].y") == [95, 94, 93, 10]
    assert page.locator("#heat tbody th").all_text_contents()[2:] == ["median (own)", "median"]
    assert (tmp_path / "figures" / "break.pdf").exists()
    with (tmp_path / "tables" / "defences.csv").open(newline="") as file:
        *_, median = csv.DictReader(file)
    assert (median["outcome"], median["own outcome"]) == ("broken", "held")
