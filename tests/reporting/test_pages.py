import csv
import json

import pytest

import accum
from accum.reporting.tables import Column, Table, to_csv, to_latex
from tests.support import Invented, accum_here, contents, outcome, point

pytestmark = pytest.mark.slow

HOSTILE = '=1+1</script><img src=x onerror="document.title=1"><a href="http://x">$\\x{$ 50%'


def hover_text(page, chart):
    box = page.locator(f"#chart-{chart} .scatterlayer .point").last.bounding_box()
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2, steps=3)
    return page.locator(f"#chart-{chart} .hovertext").first.text_content()


def hostile_sweep(path, **settings):
    cases = {HOSTILE: {"attack.momentum": 0.5}}
    space = {"attack.lambda": [0.1, 0.2], "attack.steps": [100]}
    sweep = Invented(
        name=HOSTILE, search__sampler="grid", search__space=space, search__cases=cases, **settings
    )
    sweep.contents = contents([0.5, 0.5], HOSTILE)
    sweep.trial(outcome(point()), case=HOSTILE).trial(error=HOSTILE, case=HOSTILE)
    return sweep.answer(sweep.board.confirmation, [outcome(point(drop=7))] * 5).save(path)


def test_the_report_draws_hovers_and_sorts(swept, visit):
    summary, page = (
        json.loads((swept.folder / "summary.json").read_text()),
        visit(swept.folder / "report.html"),
    )
    assert page.locator("h1").text_content() == summary["verdict"]
    assert page.locator("#warnings li").all_text_contents() == [
        w["message"] for w in summary["warnings"]
    ]
    for chart in ("pareto", "accuracy", "loss", "alignment", "progress"):
        assert page.locator(f"#chart-{chart} .scatterlayer path").count() > 0
        assert all(
            (swept.folder / "figures" / f"{chart}.{kind}").stat().st_size > 2000
            for kind in ("png", "pdf")
        )
    check_the_drop_comes_first_and_the_toolbar_covers_no_legend(page, swept.folder)
    text = hover_text(page, "pareto")
    assert f"trial {summary['best']['trial']}," in text and "attack.lambda" in text
    place = page.locator("#table-trials th").all_text_contents().index("attack.lambda") + 1
    for descending in (False, True):
        page.locator("#table-trials th", has_text="attack.lambda").click()
        values = [
            float(cell)
            for cell in page.locator(f"#table-trials td:nth-child({place})").all_text_contents()
        ]
        assert len(values) == 8 and values == sorted(values, reverse=descending)
    assert page.locator("#examples figcaption").all_text_contents() == summary["classes"]
    assert page.locator("#examples img").first.evaluate("image => image.naturalWidth") == 28
    assert "best.yaml" in page.locator("#replay").text_content()


def check_the_drop_comes_first_and_the_toolbar_covers_no_legend(page, folder):
    for table in ("trials", "confirmation"):
        heading = page.locator(f"#table-{table} th").nth(1)
        assert heading.text_content() == "Drop"
        assert "trigger" in heading.locator("abbr").get_attribute("title")
        with (folder / "tables" / f"{table}.csv").open(newline="") as file:
            drops = [row["drop"] for row in csv.DictReader(file)]
        cells = page.locator(f"#table-{table} td:nth-child(2)").all()
        assert [cell.get_attribute("data-value") or "" for cell in cells] == drops
    assert "Accuracy before" in page.locator("#table-result td").all_text_contents()
    legend, toolbar = (
        page.locator(f"#chart-pareto {part}").bounding_box() for part in (".legend", ".modebar")
    )
    assert legend["x"] + legend["width"] <= toolbar["x"]


def test_users_text_stays_text(visit, tmp_path):
    page = visit(accum.report(hostile_sweep(tmp_path)))
    assert (
        page.title().startswith(HOSTILE) and HOSTILE in page.locator("#table-trials").text_content()
    )
    assert HOSTILE in hover_text(page, "pareto")
    assert page.locator("#example-rows td").all_text_contents() == [HOSTILE] * 2
    assert page.locator("img, a[href]").count() == 0
    with (tmp_path / "tables" / "grid.csv").open(newline="") as file:
        assert next(csv.DictReader(file))["case"] == f"'{HOSTILE}"


def test_a_comparison_gives_each_defences_worst_and_says_what_differs(swept, visit, tmp_path):
    weak = hostile_sweep(tmp_path / "<i>weak", defence__name="median")
    sweep = Invented(defence__name="median").trial(outcome(point()))
    strong = sweep.answer(sweep.board.confirmation, [outcome(point(drop=33))] * 5).save(
        tmp_path / "strong"
    )
    page = visit(accum.report(swept.folder, strong, weak, out=tmp_path / "both.html"))
    rows = {
        row.locator("td").first.text_content(): row.text_content()
        for row in page.locator("#table-defences tbody tr").all()
    }
    assert rows.keys() == {"none", "median"} and "strong33.0" in rows["median"]
    assert page.locator("#chart-fronts .scatterlayer .trace").count() == 3
    for aspect in ("data", "model", "minimum accuracy"):
        assert f"differ in {aspect}" in page.locator("#warnings").text_content()
    assert (tmp_path / "both-files" / "tables" / "defences.tex").exists()
    for figure in (swept.folder / "figures/pareto.pdf", tmp_path / "both-files/figures/fronts.pdf"):
        pdf = figure.read_bytes()
        assert b"/MediaBox [ 0 0 237.6 " in pdf and b"/FontFile2" in pdf and b"/Type3" not in pdf


def test_a_sweep_with_no_result_yet_has_a_report(visit, tmp_path):
    assert (
        "No trial has a result"
        in visit(accum.report(Invented().save(tmp_path))).locator("h1").text_content()
    )


def test_a_report_overwrites_no_other_file(swept, tmp_path):
    (tmp_path / "mine.html").write_text("mine")
    assert accum_here("report", swept.folder, "--out", tmp_path / "mine.html").returncode == 2
    assert (tmp_path / "mine.html").read_text() == "mine"


def test_csv_and_latex_escape_text_but_not_numbers():
    table = Table(
        "t", "T", [Column("a_b"), Column("n")], [["-cmd", -1.5], ["\\input{x} & 5%\n", None]]
    )
    assert list(csv.reader(to_csv(table).splitlines()))[1] == ["'-cmd", "-1.5"]
    assert r"\textbackslash{}input\{x\} \& 5\%  & -- \\" in to_latex(table) and r"a\_b" in to_latex(
        table
    )
