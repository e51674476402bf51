"""Counting bytes before taking them."""

import re

from torch_gen_est.base.errors import Cause, MemoryLimitError

DEFAULT_MEMORY = "8GB"
_SIZE = re.compile(r"(?P<number>\d+\.?\d*(?:e\+?\d+)?) *(?:(?P<prefix>[kmgt])(?P<binary>i?))?b?")
_POWERS = {None: 0, "k": 1, "m": 2, "g": 3, "t": 4}


class MemoryBudget:
    """Counts the bytes that each part of the estimator will hold on one rank, against a limit."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self._claims: dict[str, int] = {}

    def room(self, owner: str) -> int:
        """Return the most that ``owner`` may claim, in place of what it has claimed so far."""
        return self.limit - sum(size for name, size in self._claims.items() if name != owner)

    def claim(self, owner: str, size: int, remedy: str) -> None:
        """Replace the claim of ``owner``, or refuse if the total would pass the limit."""
        if size > self.room(owner):
            total = self.limit - self.room(owner) + size
            problem = (
                f"the estimate needs {describe(total)}, of which {describe(size)} for {owner}, "
                f"and max_memory is {describe(self.limit)}"
            )
            raise MemoryLimitError([Cause(problem, f"raise max_memory, or {remedy}")])
        self._claims[owner] = size

    def release(self, owner: str) -> None:
        """Drop the claim of ``owner``, if it has one."""
        self._claims.pop(owner, None)


def parse(size: object) -> int:
    """Read a number of bytes from a number, or from text such as ``"2GB"`` or ``"512 MiB"``.

    >>> parse("1.5 GB"), parse("1KiB"), parse(1e3)
    (1500000000, 1024, 1000)
    """
    match = _SIZE.fullmatch(str(size).strip().lower())
    if not match or float(match["number"]) <= 0:
        raise ValueError(
            f'max_memory must be a number of bytes or a size like "2GB", not {size!r}.'
        )
    base = 1024 if match["binary"] else 1000
    return int(float(match["number"]) * base ** _POWERS[match["prefix"]])


def describe(size: float) -> str:
    """Write a number of bytes with three digits and a unit, such as ``"1.5 GB"``."""
    for unit in ("B", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} TB"
