"""The package's modules import each other one way."""

from graphlib import CycleError, TopologicalSorter

import grimp
import pytest


def circle_in(package):
    """Imports inside functions and under ``TYPE_CHECKING`` count."""
    graph = grimp.build_graph(package, exclude_type_checking_imports=False, cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    try:
        TopologicalSorter(imports).prepare()
    except CycleError as error:
        return error.args[1]
    return []


def test_the_package_has_no_import_circle():
    assert circle_in("accum") == []


@pytest.mark.parametrize("hiding", ["if TYPE_CHECKING:", "def later():"])
def test_a_circle_is_found_however_its_import_is_put_off(hiding, tmp_path, monkeypatch):
    (package := tmp_path / "circular").mkdir()
    (package / "__init__.py").touch()
    (package / "a.py").write_text("from circular import b\n")
    (package / "b.py").write_text(f"{hiding}\n    from circular import a\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert set(circle_in("circular")) == {"circular.a", "circular.b"}
