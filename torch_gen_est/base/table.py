"""A dict of records that prints as a table."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

Name = TypeVar("Name")
Record = TypeVar("Record", bound=tuple[Any, ...])


class Table(dict[Name, Record]):
    """Maps names to named tuples of numbers, and prints them with some lines of notes below.

    Only as many of a record's fields are printed as there are columns.

    >>> Table({"a": (1.0, 0.25), "long": (20.0, 1 / 3)}, ["x", "y"], ["A note."])
           x       y
    a      1    0.25
    long  20  0.3333
    A note.
    """

    def __init__(
        self, records: Mapping[Name, Record], columns: Sequence[str], notes: Sequence[str]
    ) -> None:
        super().__init__(records)
        self._columns, self._notes = list(columns), list(notes)

    def __repr__(self) -> str:
        rows = [["", *self._columns]]
        rows += [
            [_one_line(name), *map(number, record[: len(self._columns)])]
            for name, record in self.items()
        ]
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = [
            "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in rows
        ]
        return "\n".join([*lines, *self._notes])


def number(value: float | None) -> str:
    """A number to four digits, but with all of its whole part up to a billion."""
    if value is None:
        return "-"
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"


def _one_line(name: object) -> str:
    """The name as text. One with a line break or a control character is shown escaped."""
    text = str(name)
    return text if text.isprintable() else repr(text)
