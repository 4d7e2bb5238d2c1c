"""The warnings that the source can give, against those that the docs explain."""

import ast
import re

from tests.support import ROOT


def code_of(call):
    """A ``Finding`` or a ``Remark`` is always a warning, and a notice only if it says so."""
    name = getattr(call.func, "id", None) or getattr(call.func, "attr", "")
    given = {keyword.arg: keyword.value for keyword in call.keywords}
    flag = given.get("warning", call.args[2] if "note" in name and len(call.args) > 2 else None)
    if name in ("Finding", "Remark") or (flag and getattr(flag, "value", True) is not False):
        return given.get("code", call.args[0] if call.args else None)
    return None


def codes_in(file):
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        code = code_of(node) if isinstance(node, ast.Call) else None
        if isinstance(code, ast.Constant):
            yield code.value
        elif isinstance(code, ast.IfExp):
            yield from (code.body.value, code.orelse.value)
        elif isinstance(code, ast.Name) and file.parent.name == "warnings":
            raise AssertionError(f"{file}:{node.lineno} hides its code in a variable")


def test_every_code_is_documented_and_every_documented_code_exists():
    found = {code for file in (ROOT / "accum").rglob("*.py") for code in codes_in(file)}
    section = (ROOT / "docs" / "reports.md").read_text("utf-8").partition("\n## Warnings")[2]
    section += (ROOT / "docs" / "upgrading.md").read_text("utf-8").partition("\n## The")[0]
    first_cells = re.findall(r"^\| (`.*?) \|", section, re.MULTILINE)
    assert found == set(re.findall(r"`(\w+)`", " ".join(first_cells)))
    assert {"weak_attack", "fewer_attacks", "rare_classes"} < found
