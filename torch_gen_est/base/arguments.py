"""Checks of arguments that the estimator and the theory share."""

from numbers import Integral


def whole_number(name: str, value: object, least: int = 1) -> int:
    """Return the argument ``name`` as an ``int``, or raise if it is none or is below ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    return int(value)
