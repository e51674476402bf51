"""Reading which names a hook's code uses, for hooks that cannot be run on a copy to find out."""

import dis
import inspect
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from numbers import Number
from types import CodeType, FunctionType, MethodType
from typing import Any

from torch_gen_est.base.intercept import Intercept
from torch_gen_est.base.reach import code_in, is_user_module, named_globals
from torch_gen_est.callback.namespaces import overrides

_EMPTYING = frozenset({"reset", "clear", "zero_"})
# With these, code goes through all the layers of a module.
WALKING = frozenset({"modules", "named_modules", "children", "named_children", "apply"})


def names_used(owner: object, hooks: Iterable[str]) -> set[str]:
    """The global and attribute names in ``owner``'s own hooks, and in the functions they name."""
    return {name for code in _code_of(owner, hooks) for name in code.co_names}


def names_set(owner: object, hooks: Iterable[str]) -> set[str]:
    """The names of the attributes that ``owner``'s hooks set."""
    steps = (one for code in _code_of(owner, hooks) for one in dis.get_instructions(code))
    return {one.argval for one in steps if one.opname == "STORE_ATTR"}


def names_emptied(owner: object, hooks: Iterable[str]) -> set[str]:
    """The names used by those of ``owner``'s hooks that call ``reset``, ``clear`` or ``zero_``.

    A name is left out where the hook only reads its value, by ``compute`` or ``item``.
    """
    return {
        step.argval
        for code in _code_of(owner, hooks)
        if _EMPTYING.intersection(code.co_names)
        for step, following in pairwise(dis.get_instructions(code))
        if step.opcode in dis.hasname and following.argval not in ("compute", "item")
    }


def names_cleared(owner: object, hooks: Sequence[str], module: object) -> set[str]:
    """The attributes of ``module`` that ``owner``'s hooks set, or may empty in place."""
    numbers = {name for name, value in vars(module).items() if isinstance(value, Number)}
    return names_set(owner, hooks) | (names_emptied(owner, hooks) - numbers)


def names_cleared_by(callback: object, hooks: Sequence[str], module: object) -> set[str]:
    """What a callback's hooks may clear on ``module``, themselves or through its methods."""
    methods = sorted(names_used(callback, hooks) - vars(callback).keys() - {*hooks})
    direct = names_cleared(callback, hooks, module) - vars(callback).keys()
    return direct | names_cleared(module, methods, module)


def writes_metrics(owner: object, hooks: Iterable[str]) -> bool:
    """Whether ``owner``'s hooks put a value straight into ``trainer.callback_metrics``."""
    for code in _code_of(owner, hooks):
        steps, names = list(dis.get_instructions(code)), {"callback_metrics"}
        for place, step in enumerate(steps):
            if step.opname.startswith("LOAD_") and step.argval in list(names):
                if steps[place + 1].opname == "STORE_FAST":
                    names.add(steps[place + 1].argval)
                elif _writes_into_top(steps[place + 1 :]):
                    return True
    return False


def _writes_into_top(steps: Iterable[dis.Instruction]) -> bool:
    """Whether these instructions add an item to the dict that is on top of the stack."""
    above = 0
    for step in steps:
        if above == 0 and step.argval in ("update", "setdefault"):
            return True
        if above == 1 and step.opname == "STORE_SUBSCR":
            return True
        above += dis.stack_effect(step.opcode, step.arg)
        if above <= 0:
            break
    return False


def _code_of(owner: object, hooks: Iterable[str]) -> Iterator[CodeType]:
    def methods(names: Iterable[str]) -> list[Any]:
        # A hook may be an attribute of the instance, as those of a ``LambdaCallback`` are.
        found = ((name, inspect.getattr_static(owner, name, None)) for name in names)
        return [one for name, one in found if _function_in(one) and overrides(owner, name)]

    waiting, seen = methods(hooks), set()
    while waiting:
        function = _function_in(waiting.pop())
        if function is None or function in seen or not is_user_module(function.__module__):
            continue
        seen.add(function)
        for scope, name in named_globals(function):
            helper = _function_in(scope[name])
            if helper and "site-packages" not in helper.__code__.co_filename:
                waiting.append(helper)
        for code in code_in(function.__code__):
            waiting += methods(code.co_names)
            yield code


def _function_in(value: Any) -> FunctionType | None:
    """The plain function under any decorators, partials and intercepts, if there is one."""
    if issubclass(type(value), partial):
        return _function_in(value.func)
    if issubclass(type(value), MethodType | staticmethod):
        return _function_in(value.__func__)
    if issubclass(type(value), Intercept):
        return _function_in(value.__wrapped__)
    if type(value) is not FunctionType:
        return None
    inner = inspect.unwrap(value)
    return value if inner is value else _function_in(inner)
