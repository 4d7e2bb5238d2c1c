"""What ``help`` shows of each public name."""

import ast
import doctest
import inspect
import re

import pytest

import accum

pytestmark = pytest.mark.parametrize("name", accum.__all__)


def docstring(name):
    """Its own: ``inspect.getdoc`` would settle for that of a base class."""
    return inspect.cleandoc(getattr(accum, name).__doc__ or "")


def test_the_docstring_describes_each_parameter_and_no_other(name):
    public = getattr(accum, name)
    is_error = inspect.isclass(public) and issubclass(public, Exception)
    parameters = [] if is_error else inspect.signature(public).parameters
    parameters = getattr(public, "__members__", parameters)
    section = re.search(r"^(?:Args|Attributes):\n((?: .*\n)+)", docstring(name), re.MULTILINE)
    described = re.findall(r"^    (\w+): \S", section[1], re.MULTILINE) if section else []
    assert described == [parameter for parameter in parameters if not parameter.startswith("_")]


def test_the_example_compiles_and_its_calls_fit_the_signatures(name):
    examples = doctest.DocTestParser().get_examples(docstring(name).partition("Example:")[2])
    assert examples
    source = "".join(example.source for example in examples)
    compile(source, name, "exec")
    assert set(re.findall(r"\baccum\.(\w+)", source)) <= set(accum.__all__)
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Call) and (
            called := re.fullmatch(r"accum\.(\w+)", ast.unparse(node.func))
        ):
            keywords = {keyword.arg: keyword.value for keyword in node.keywords}
            inspect.signature(getattr(accum, called[1])).bind(*node.args, **keywords)
