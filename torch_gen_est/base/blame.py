"""Whose fault an exception in our work is: the user's code, the memory's, or ours."""

import sys
import traceback
from types import TracebackType

from torch_gen_est.base.errors import Cause, LocalError

_LIBRARIES = {*sys.stdlib_module_names, "torch", "numpy"}
# Our methods of these names only pass on a call that someone else made.
_RELAYS = ("__torch_function__", "__torch_dispatch__", "__getattr__")
# An exception that came from the user's code carries its activity and remedy in this attribute.
_MARK = "_torch_gen_est_activity"
_OUT_OF_MEMORY_PHRASES = ("out of memory", "can't allocate memory")


class UsersCode:
    """A context that marks exceptions as the user's, for a block that only calls the user's code.

    The exception goes on its way, and :func:`explained` reads the mark. The innermost block wins.

    Args:
        activity: What the block does, as the subject of the sentence "... raised ValueError".
        remedy: What the user can do if it fails.
    """

    def __init__(self, activity: str, remedy: str) -> None:
        self._activity = activity
        self._remedy = remedy

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: object, trace: TracebackType | None) -> None:
        # The first frame is the one with the ``with`` statement, which is always ours.
        if isinstance(error, Exception) and trace and not _raised_by_us(trace.tb_next):
            vars(error).setdefault(_MARK, (self._activity, self._remedy))


def is_user_error(error: BaseException) -> bool:
    """Whether the user's code is to blame. It is not if memory ran out while we were calling it."""
    return _MARK in vars(error) and not is_out_of_memory(error)


def is_out_of_memory(error: BaseException) -> bool:
    """Whether an allocation failed. On some devices torch says so only in the message."""
    if type(error).__name__.endswith("MemoryError"):
        return True
    return isinstance(error, RuntimeError) and any(
        phrase in str(error) for phrase in _OUT_OF_MEMORY_PHRASES
    )


def explained(error: Exception) -> LocalError:
    """Turn an exception that escaped our work into a refusal that says whose fault it is."""
    said = f"{type(error).__name__}: {error}"
    if is_out_of_memory(error):
        problem = f"the estimate's own work ran out of memory, beside your training ({said})"
        remedy = "use fewer folds or a smaller batch, or a device with more memory"
    elif "use_reentrant" in said:
        problem = f"the copies cannot follow the step's activation checkpointing ({said})"
        remedy = "pass use_reentrant=False to checkpoint()"
    elif is_user_error(error):
        activity, remedy = vars(error)[_MARK]
        problem = f"{activity} raised {said}"
    else:
        problem = f"torch_gen_est itself failed, through no fault of your code ({said})"
        remedy = (
            'report this with its traceback. Meanwhile on_unsupported="warn" trains without an '
            "estimate"
        )
    return LocalError([Cause(problem, remedy)])


def _raised_by_us(trace: TracebackType | None) -> bool:
    """Whether the innermost frame of a traceback, leaving libraries aside, is in this package.

    The user's code calls ours too, through hooks, so a fault of ours can surface inside theirs.
    """
    innermost = None
    for frame, _ in traceback.walk_tb(trace):
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package not in _LIBRARIES and frame.f_code.co_name not in _RELAYS:
            innermost = package
    return innermost == "torch_gen_est"
