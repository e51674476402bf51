"""The package's refusals and warnings."""

import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

# The remedy that several refusals share.
START_OVER = "train from freshly initialised weights"


class Cause(NamedTuple):
    """One reason for a refusal, and what the user can do about it."""

    problem: str
    remedy: str


class UnsupportedSetupError(RuntimeError):
    """The run cannot be estimated. ``causes`` holds every ``(problem, remedy)`` that was found."""

    def __init__(
        self, causes: Iterable[Cause], headline: str = "Cannot estimate the test error of this run"
    ) -> None:
        self.causes = list(dict.fromkeys(causes))
        self.headline = headline
        lines = [f"  - {problem}.\n    Remedy: {remedy}." for problem, remedy in self.causes]
        super().__init__("\n".join([f"{headline}:", *lines]))

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle by the constructor's arguments. An exception would pass it the message."""
        return type(self), (self.causes, self.headline)


class MemoryLimitError(UnsupportedSetupError):
    """Going on would take more than ``max_memory``."""


class LocalError(UnsupportedSetupError):
    """An exception escaped our work on this rank. The other ranks may not know of it."""


class EstimateWarning(UserWarning):
    """The estimate may be off, is missing, or is not being used as intended."""


def refusal(problem: str, remedy: str) -> UnsupportedSetupError:
    """Build the error for a single cause."""
    return UnsupportedSetupError([Cause(problem, remedy)])


def warn(message: str) -> None:
    """Give an :class:`EstimateWarning`."""
    warnings.warn(message, EstimateWarning, stacklevel=2)


class Notices:
    """Gives each kind of warning once per run.

    Args:
        silent: Only note the warnings.
        deferred: The same, for warnings that :meth:`hand_to` may pass on later.
    """

    def __init__(self, silent: bool = False, deferred: bool = False) -> None:
        self._silent = silent or deferred
        self._given: dict[str, str] = {}

    def warn(self, kind: str, message: str) -> None:
        """Give this warning, unless one of its kind came before."""
        if kind not in self._given:
            self._given[kind] = message
            if not self._silent:
                warn(message)

    def gave(self, kind: str) -> bool:
        """Whether a warning of this kind was given or noted."""
        return kind in self._given

    def hand_to(self, other: "Notices") -> None:
        """Have ``other`` give the warnings that were noted here."""
        for kind, message in self._given.items():
            other.warn(kind, message)
