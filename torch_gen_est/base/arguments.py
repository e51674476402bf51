"""Checks of arguments that the estimator and the theory share."""

from numbers import Integral


def whole_number(name: str, value: object, least: int = 1) -> int:
    """Return ``value`` as an ``int`` of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    return int(value)
