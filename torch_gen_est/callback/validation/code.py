"""Reading which names a hook's code uses, for hooks that cannot be run on a copy to find out."""

import dis
import inspect
from collections.abc import Iterable, Iterator
from types import CodeType

from torch_gen_est.callback.namespaces import overrides


def names_used(owner: object, hooks: Iterable[str]) -> set[str]:
    """The global and attribute names in ``owner``'s own hooks, and in the methods they name."""
    return {name for code in _code_of(owner, hooks) for name in code.co_names}


def names_cleared(owner: object, hooks: Iterable[str]) -> set[str]:
    """The names of the attributes that ``owner``'s hooks set, or may empty in place."""
    names: set[str] = set()
    for code in _code_of(owner, hooks):
        if {"reset", "clear", "zero_"} & set(code.co_names):
            names.update(code.co_names)
        names.update(one.argval for one in dis.get_instructions(code) if one.opname == "STORE_ATTR")
    return names


def _code_of(owner: object, hooks: Iterable[str]) -> Iterator[CodeType]:
    waiting, seen = list(hooks), set()
    while waiting:
        name = waiting.pop()
        method = inspect.getattr_static(type(owner), name, None)
        if name not in seen and inspect.isfunction(method) and overrides(type(owner), name):
            seen.add(name)
            codes = [inspect.unwrap(method).__code__]
            for code in codes:  # The list grows by inner functions and comprehensions.
                codes += [part for part in code.co_consts if isinstance(part, CodeType)]
                waiting += code.co_names
                yield code
