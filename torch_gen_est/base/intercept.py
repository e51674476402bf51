"""Seeing calls to a method of someone else's object, and leaving that object as it was."""

from collections.abc import Callable
from typing import Any

from torch_gen_est.base.proxy import InstalledProxy


class Intercept(InstalledProxy):
    """Makes ``owner.name(...)`` call ``around(original, ...)``, until :meth:`remove`.

    The intercept is an attribute of the instance, so the owner's class is not touched. Several
    intercepts may share a method, and be removed in any order.

    >>> class Greeter:
    ...     def greet(self): return "hello"
    >>> greeter = Greeter()
    >>> loud = Intercept(greeter, "greet", lambda original: original().upper())
    >>> greeter.greet(), loud.remove(), greeter.greet(), vars(greeter)
    ('HELLO', None, 'hello', {})
    """

    def __init__(self, owner: object, name: str, around: Callable[..., Any]) -> None:
        # This is all that ``Proxy.__init__`` would do, and an intercept is made at every batch.
        self.__wrapped__ = getattr(owner, name)
        self._attributes = vars(owner)
        self._name = name
        self._shadowed = self._attributes.get(name)  # None if the method comes from the class.
        self._around: Callable[..., Any] | None = around  # None once the intercept is removed.
        self._attributes[name] = self

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if self._around is None:
            return self.__wrapped__(*args, **kwargs)
        return self._around(self.__wrapped__, *args, **kwargs)

    def remove(self) -> None:
        """Stop intercepting, and give the owner its method back.

        While a later wrapper lies on top of this intercept, it stays and only passes calls on. If
        that wrapper is an intercept too, its removal takes both away.
        """
        self._around = None
        top = self._attributes.get(self._name)
        while isinstance(top, Intercept) and top._around is None:
            top = top._shadowed
            if top is None:
                del self._attributes[self._name]
            else:
                self._attributes[self._name] = top
