"""Letting Ctrl-C wait until the copies are all at one step."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class _Handler:
    """A handler of SIGINT that holds a signal back, or passes it to the handler that it replaced.

    Attributes:
        depth: How many :class:`Uninterrupted` blocks are open.
        held: The arguments of the signal that is being held back, if there is one.
        previous: The handler that this one replaced, or None while this one is not installed.
    """

    def __init__(self) -> None:
        self.depth = 0
        self.held: tuple[Any, ...] | None = None
        self.previous: Any = None

    def handle(self, *arguments: Any) -> None:
        if self.depth and not self.held:
            self.held = arguments
        else:
            self.held = None
            handler = self.previous or signal.default_int_handler
            handler(*arguments)

    def install(self) -> bool:
        """Become the handler of SIGINT, and return whether this call did so.

        Only the main thread may set a handler. A signal that Python does not handle is left alone.
        """
        if self.previous or threading.current_thread() is not threading.main_thread():
            return False
        if not callable(signal.getsignal(signal.SIGINT)):
            return False
        self.previous = signal.signal(signal.SIGINT, self.handle)
        return True

    def remove(self) -> None:
        """Put the previous handler back, unless someone has set another one since."""
        if signal.getsignal(signal.SIGINT) == self.handle:
            signal.signal(signal.SIGINT, self.previous)
        self.previous = None


_HANDLER = _Handler()


@contextmanager
def listening() -> Iterator[None]:
    """Keep our handler installed, so that each :class:`Uninterrupted` inside need not do so."""
    installed = _HANDLER.install()
    try:
        yield
    finally:
        if installed:
            _HANDLER.remove()


class Uninterrupted:
    """Holds one Ctrl-C back until the outermost block ends. A second goes through at once."""

    def __enter__(self) -> None:
        # The first test saves a call at every batch.
        self._installed = not _HANDLER.previous and _HANDLER.install()
        _HANDLER.depth += 1

    def __exit__(self, *_: object) -> None:
        _HANDLER.depth -= 1
        previous = _HANDLER.previous
        if self._installed:
            _HANDLER.remove()
        if _HANDLER.held and not _HANDLER.depth:
            arguments = _HANDLER.held
            _HANDLER.held = None
            previous(*arguments)
