import warnings

import pytest

from msid.silence import no_output, no_warnings


def overlap(first, second, act):
    """As two threads do when the first to come is also the first to go."""
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    act("held back")
    second.__exit__(None, None, None)
    act("heard")


def test_output_returns_when_the_last_thread_leaves(capsys):
    overlap(no_output, no_output, print)
    assert capsys.readouterr().out == "heard\n"


def test_warnings_return_when_the_last_thread_leaves():
    with pytest.warns(UserWarning) as caught:
        overlap(no_warnings(), no_warnings(), lambda text: warnings.warn(text, stacklevel=1))
    assert [str(one.message) for one in caught] == ["heard"]


def test_warnings_of_another_category_are_heard():
    with pytest.warns(UserWarning) as caught, no_warnings(RuntimeWarning):
        warnings.warn("held back", RuntimeWarning, stacklevel=1)
        warnings.warn("heard", UserWarning, stacklevel=1)
    assert [str(one.message) for one in caught] == ["heard"]
