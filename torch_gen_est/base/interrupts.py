"""Letting Ctrl-C wait until the copies are all at one step."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class _Handler:
    """Stands before the handler of SIGINT that it finds."""

    def __init__(self) -> None:
        self.depth = 0
        self.held: tuple[Any, ...] | None = None
        self.before: Any = None

    def __call__(self, *arguments: Any) -> None:
        if self.depth and not self.held:
            self.held = arguments
        else:
            self.held = None
            (self.before or signal.default_int_handler)(*arguments)

    def install(self) -> bool:
        main = threading.current_thread() is threading.main_thread()
        if self.before or not (main and callable(signal.getsignal(signal.SIGINT))):
            return False
        self.before = signal.signal(signal.SIGINT, self.__call__)
        return True

    def remove(self) -> None:
        if signal.getsignal(signal.SIGINT) == self.__call__:
            signal.signal(signal.SIGINT, self.before)
        self.before = None


_HANDLER = _Handler()


@contextmanager
def listening() -> Iterator[None]:
    """Inside, :class:`Uninterrupted` costs nothing."""
    installed = _HANDLER.install()
    try:
        yield
    finally:
        if installed:
            _HANDLER.remove()


class Uninterrupted:
    """Holds one Ctrl-C back until the outermost block ends. A second goes through at once."""

    def __enter__(self) -> None:
        self._installed = not _HANDLER.before and _HANDLER.install()
        _HANDLER.depth += 1

    def __exit__(self, *_: object) -> None:
        _HANDLER.depth -= 1
        before = _HANDLER.before
        if self._installed:
            _HANDLER.remove()
        if _HANDLER.held and not _HANDLER.depth:
            held, _HANDLER.held = _HANDLER.held, None
            before(*held)
