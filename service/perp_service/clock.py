"""The time by which leases and episodes age. A simulation replaces `now` to make days pass."""

import time


def now() -> float:
    """Seconds since 1970."""
    return time.time()
