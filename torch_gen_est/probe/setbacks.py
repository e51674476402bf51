"""Going on without a probe that has failed, and keeping torch quiet while probes run."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple, TypeVar

from torch_gen_est.base.errors import EstimateWarning, Notices, UnsupportedSetupError
from torch_gen_est.scoring.objective import LossLostError

T = TypeVar("T")
_LONGEST_QUOTE = 200  # Characters of an exception's message.


class Task(NamedTuple):
    """What a probe is for, in the words of the sentence "<activity> failed, so <cost>".

    Attributes:
        risky: Whether the estimate may be wrong without the probe, which calls for a warning.
    """

    activity: str
    cost: str
    risky: bool = False


class Setbacks:
    """Runs probes, and remembers those that failed, for the start-up message.

    A probe gives the step inputs that it was not written for, so our code, torch or the step may
    raise anything. None of that is a reason to end a fit that the copies can follow.

    Attributes:
        failed: A sentence on each task that has failed.
    """

    def __init__(self, notices: Notices) -> None:
        self._notices = notices
        self.failed: dict[Task, str] = {}

    def attempt(self, task: Task, probe: Callable[[], T], otherwise: T) -> T:
        """Return what ``probe`` returns, or ``otherwise`` if it fails. Its refusals are raised.

        The probe must not exchange anything with other ranks, as it may fail on this one alone.
        """
        try:
            with quietly():
                return probe()
        except Exception as error:
            is_verdict = isinstance(error, UnsupportedSetupError | EstimateWarning)
            if is_verdict and not isinstance(error, LossLostError):
                raise
            said = " ".join(f"{type(error).__name__}: {error}".split())[:_LONGEST_QUOTE]
        sentence = f"{task.activity} failed ({said}), so {task.cost}."
        self.failed.setdefault(task, sentence)
        if task.risky:
            self._notices.warn(task.activity, f"{sentence} Check the estimate on held-out rows.")
        return otherwise


class _ThreadState(threading.local):
    quiet = False


_THREAD = _ThreadState()


class _MatchesInQuietThread(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _THREAD.quiet and not issubclass(category, EstimateWarning)


class _ProbingWarning(Warning, metaclass=_MatchesInQuietThread):
    """To a filter, any warning but ours that is given inside :func:`quietly`, in its thread."""


@contextmanager
def quietly() -> Iterator[None]:
    """Hide other people's warnings in this thread. Torch warns of the wrong guesses that we try.

    ``warnings.catch_warnings`` would silence every thread, and for good if two threads left it in
    the wrong order. The filter here matches nothing outside the block, wherever it is copied to.
    """
    entry = ("ignore", None, _ProbingWarning, None, 0)
    filters: list[object] = warnings.filters  # type: ignore[assignment]
    was_quiet, _THREAD.quiet = _THREAD.quiet, True
    filters.insert(0, entry)
    try:
        yield
    finally:
        _THREAD.quiet = was_quiet
        with suppress(ValueError):  # Someone has reset the filters.
            filters.remove(entry)
