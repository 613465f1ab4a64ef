import warnings

import pytest

from msid.silence import no_output, no_warnings


def overlap(context, act):
    """As two threads do when the first to come is also the first to go."""
    context.__enter__()
    context.__enter__()
    context.__exit__(None, None, None)
    act("held back")
    context.__exit__(None, None, None)
    act("heard")


def test_output_returns_when_the_last_thread_leaves(capsys):
    overlap(no_output, print)
    assert capsys.readouterr().out == "heard\n"


def test_warnings_return_when_the_last_thread_leaves():
    with pytest.warns(UserWarning) as caught:
        overlap(no_warnings, lambda text: warnings.warn(text, stacklevel=1))
    assert [str(one.message) for one in caught] == ["heard"]
