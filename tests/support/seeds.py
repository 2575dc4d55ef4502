"""Property tests run a sample of their seeds, and all of them if THOROUGH=1 is set."""

import os

SHARE = 1.0 if os.environ.get("THOROUGH") == "1" else 0.2


def seeds(first, count):
    return range(first, first + round(SHARE * count))
