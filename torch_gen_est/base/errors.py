"""The package's refusals and warnings."""

import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

# The remedy that several refusals share.
START_OVER = "train from freshly initialised weights"
# A refusal is raised in so many epochs at the start of a fit. Later that would cost the run.
EARLY_EPOCHS = 2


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


class UsersCodeError(LocalError):
    """The user's own code raised an exception when we ran it."""


class UsersCode:
    """A context that turns an exception from the user's code into a refusal that explains it.

    Args:
        activity: What the block does, as the subject of the sentence "... raised ValueError".
        remedy: What the user can do if it fails.
    """

    def __init__(self, activity: str, remedy: str) -> None:
        self._activity, self._remedy = activity, remedy

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: object, trace: object) -> None:
        if isinstance(error, Exception) and not isinstance(error, UnsupportedSetupError):
            if is_out_of_memory(error) or isinstance(error, EstimateWarning):
                return
            problem = f"{self._activity} raised {type(error).__name__}: {error}"
            raise UsersCodeError([Cause(problem, self._remedy)]) from error


def explained(error: Exception) -> LocalError:
    """Turn an exception that escaped our own work into a refusal."""
    said = f"{type(error).__name__}: {error}"
    if is_out_of_memory(error):
        problem = f"the estimate's own work ran out of memory, beside your training ({said})"
        return LocalError([Cause(problem, "use fewer folds, or a smaller batch")])
    remedy = 'report this with its traceback; on_unsupported="warn" trains without an estimate'
    return LocalError([Cause(f"torch_gen_est itself failed ({said})", remedy)])


def is_out_of_memory(error: BaseException) -> bool:
    """Whether an allocation failed. On some devices torch says so only in the message."""
    says_so = "out of memory" in str(error) or "can't allocate memory" in str(error)
    return isinstance(error, MemoryError) or (isinstance(error, RuntimeError) and says_so)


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
    """

    def __init__(self, silent: bool = False) -> None:
        self._silent = silent
        self._given: set[str] = set()

    def warn(self, kind: str, message: str) -> None:
        """Give this warning, unless one of its kind came before."""
        if kind not in self._given:
            self._given.add(kind)
            if not self._silent:
                warn(message)

    def gave(self, kind: str) -> bool:
        """Whether a warning of this kind was given or noted."""
        return kind in self._given
