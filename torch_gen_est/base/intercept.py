"""Seeing calls to a method of someone else's object, and leaving that object as it was."""

from collections.abc import Callable
from typing import Any


class Intercept:
    """Until :meth:`remove`, ``owner.name(...)`` calls ``around(original, ...)``.

    Several may share a method, and be removed in any order.

    >>> class Greeter:
    ...     def greet(self): return "hello"
    >>> greeter = Greeter()
    >>> loud = Intercept(greeter, "greet", lambda original: original().upper())
    >>> greeter.greet(), loud.remove(), greeter.greet(), vars(greeter)
    ('HELLO', None, 'hello', {})
    """

    def __init__(self, owner: object, name: str, around: Callable[..., Any]) -> None:
        self.__wrapped__ = getattr(owner, name)
        self._own, self._name, self._shadowed = vars(owner), name, vars(owner).get(name)
        self._around: Callable[..., Any] | None = around
        self._own[name] = self

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if self._around is None:
            return self.__wrapped__(*args, **kwargs)
        return self._around(self.__wrapped__, *args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.__wrapped__, name)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.__wrapped__.__reduce_ex__(protocol)

    def remove(self) -> None:
        self._around, own, name = None, self._own, self._name
        while isinstance(top := own.get(name), Intercept) and top._around is None:
            if top._shadowed is None:
                del own[name]
            else:
                own[name] = top._shadowed
