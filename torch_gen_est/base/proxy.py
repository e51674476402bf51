"""The package's one proxy: an object that stands in for someone else's."""

from typing import Any


class Proxy:
    """Passes for ``real``: attributes that it lacks are read from there, and so is its class.

    An attribute that is set on the proxy stays on the proxy, as do the ``replacements``.

    >>> number = Proxy(2 + 3j, imag=0.0)
    >>> number.real, number.imag, isinstance(number, complex)
    (2.0, 0.0, True)
    """

    __wrapped__: Any

    def __init__(self, real: object, /, **replacements: Any) -> None:
        vars(self).update(replacements, __wrapped__=real)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        # A proxy that ``copy`` is still building has nothing to stand in for.
        return self.__wrapped__.__class__ if "__wrapped__" in vars(self) else type(self)

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("__wrapped__"), name)


class InstalledProxy(Proxy):
    """A proxy that is put in the place of the real object, among the user's own objects.

    It is pickled and copied as the real object, so nothing of ours gets into what the user saves.
    """

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.__wrapped__.__reduce_ex__(protocol)
