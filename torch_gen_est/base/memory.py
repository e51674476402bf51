"""Counting bytes before taking them."""

import re

from torch_gen_est.base.errors import Cause, MemoryLimitError

_UNITS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}


class MemoryBudget:
    """What each part of the estimator will hold on one rank, against the user's limit."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self._claims: dict[str, int] = {}

    def room(self, owner: str) -> int:
        """The most that ``owner`` may claim."""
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
        self._claims.pop(owner, None)


def parse(size: object) -> int:
    """Bytes, from a number or from text such as ``"2GB"`` or ``"512 MiB"``.

    >>> parse("1.5 GB"), parse("1KiB"), parse(1e3)
    (1500000000, 1024, 1000)
    """
    match = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d+)?) *(?:([kmgt])(i?))?b?", str(size).strip().lower())
    if not match or float(match[1]) <= 0:
        raise ValueError(
            f'max_memory must be a number of bytes or a size like "2GB", not {size!r}.'
        )
    return int(float(match[1]) * (1024 if match[3] else 1000) ** _UNITS[match[2] or ""])


def describe(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} TB"
