"""``load_dataset`` as a user calls it."""

import doctest

import pytest

import accum
from accum import InputError, load_config, load_dataset


@pytest.mark.parametrize("function", [load_config, load_dataset])
def test_the_docstrings_example_gives_what_it_shows(function):
    example = doctest.DocTestParser().get_doctest(function.__doc__, {"accum": accum}, "", None, 0)
    assert doctest.DocTestRunner().run(example) == (0, 2)


@pytest.mark.parametrize("given", ["customers.csv", load_config({})])
def test_anything_but_the_data_block_is_refused(given):
    with pytest.raises(InputError, match=r"takes load_config\(…\)\.data"):
        load_dataset(given)
