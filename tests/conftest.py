import os
import signal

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
