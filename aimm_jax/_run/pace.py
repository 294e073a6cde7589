"""How often a run may stop for a chore, such as a save."""

import contextlib
import time
from collections.abc import Iterator

# A chore waits this many times as long as it last took, so it costs about 2% of the run.
_REST = 50
# The wait also grows to this share of the time run so far, up to a limit.
_SHARE_OF_AGE = 0.05


class Pace:
    """Due at once, and then every `least` to `most` seconds, or less often if the chore is slow."""

    def __init__(self, least: float, most: float) -> None:
        self._least, self._most = least, most
        self._born = self._next = time.monotonic()

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._next

    @contextlib.contextmanager
    def chore(self) -> Iterator[None]:
        began = time.monotonic()
        yield
        now = time.monotonic()
        usual = min(max(_SHARE_OF_AGE * (now - self._born), self._least), self._most)
        self._next = now + max(usual, _REST * (now - began))
