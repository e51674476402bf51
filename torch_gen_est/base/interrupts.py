"""Letting Ctrl-C wait until the copies are all at one step."""

import signal
import threading
from typing import Any


class Uninterrupted:
    """Holds one Ctrl-C back until the block ends. A second goes through at once."""

    def __enter__(self) -> None:
        self._held: tuple[Any, ...] | None = None
        self._before: Any = None
        if threading.current_thread() is threading.main_thread():
            self._before = signal.signal(signal.SIGINT, self._hold)
            if not callable(self._before):  # Python is not handling it.
                signal.signal(signal.SIGINT, self._before or signal.SIG_DFL)
                self._before = None

    def __exit__(self, *_: object) -> None:
        if self._before is not None:
            signal.signal(signal.SIGINT, self._before)
            if self._held:
                self._before(*self._held)

    def _hold(self, *arguments: Any) -> None:
        again, self._held = self._held, None if self._held else arguments
        if again:
            self._before(*arguments)
