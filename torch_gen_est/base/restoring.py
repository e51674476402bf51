"""Undoing what the user's code does to the attributes of some objects."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def keeping_attributes(owners: Iterable[object]) -> Iterator[list[dict[str, Any]]]:
    """Put back the attributes of these objects afterwards. Yields them as they were before."""
    attributes = list(map(vars, owners))
    before = list(map(dict, attributes))
    try:
        yield before
    finally:
        for now, earlier in zip(attributes, before, strict=True):
            # The attributes are not cleared first, as a thread of the user's may be reading them.
            now.update(earlier)
            if len(now) > len(earlier):
                for name in now.keys() - earlier.keys():
                    del now[name]
