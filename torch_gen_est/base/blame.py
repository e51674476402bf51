"""Whose fault an exception in our work is: the user's code, the memory's, or ours."""

import sys
import traceback
from types import TracebackType

from torch_gen_est.base.errors import Cause, LocalError

_LIBRARIES = {*sys.stdlib_module_names, "torch", "numpy"}
_RELAYS = ("__torch_function__", "__torch_dispatch__", "__getattr__")
_MARK = "_torch_gen_est_activity"


class UsersCode:
    """Marks a block that does nothing but call the user's code, and says what that code is."""

    def __init__(self, activity: str, remedy: str) -> None:
        self._cause = Cause(activity, remedy)

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: object, trace: TracebackType | None) -> None:
        if isinstance(error, Exception) and trace and not _raised_by_us(trace.tb_next):
            vars(error).setdefault(_MARK, tuple(self._cause))


def is_user_error(error: BaseException) -> bool:
    return _MARK in vars(error) and not is_out_of_memory(error)


def is_out_of_memory(error: BaseException) -> bool:
    words = "out of memory", "can't allocate memory"
    named = type(error).__name__.endswith("MemoryError")
    return named or (isinstance(error, RuntimeError) and any(w in str(error) for w in words))


def explained(error: Exception) -> LocalError:
    """The refusal to raise from an exception that escaped our work."""
    said = f"{type(error).__name__}: {error}"
    if is_out_of_memory(error):
        problem = f"the estimate's own work ran out of memory, beside your training ({said})"
        remedy = "use fewer folds or a smaller batch, or a device with more memory"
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
    """The user's code calls ours too, through hooks."""
    packages = [
        frame.f_globals.get("__name__", "").partition(".")[0]
        for frame, _ in traceback.walk_tb(trace)
        if frame.f_code.co_name not in _RELAYS
    ]
    return [package for package in packages if package not in _LIBRARIES][-1:] == ["torch_gen_est"]
