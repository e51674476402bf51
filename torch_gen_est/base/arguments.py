"""Checks of arguments that the estimator and the theory share."""

from collections.abc import Sequence
from numbers import Integral


def whole_number(name: str, value: object, least: int = 1) -> int:
    """Return the argument ``name`` as an ``int``, or raise if it is none or is below ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    return int(value)


def check_choice(name: str, value: object, choices: Sequence[object]) -> None:
    """Raise unless the argument ``name`` is one of ``choices``."""
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
