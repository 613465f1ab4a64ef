import os
import signal
import sys

import pytest
from hypothesis import Phase, settings

os.environ.setdefault("MPLBACKEND", "Agg")
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits it ignored

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=30,
    database=None,
    phases=[Phase.explicit, Phase.generate],  # shrinking a failed fit takes minutes
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def closed_figures():
    """No test sees the figures of one that its worker happened to run before."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
