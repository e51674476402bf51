"""Variables that a step can reach, but that are no attributes of its model."""

import inspect
from collections.abc import Iterable
from types import CellType, FunctionType
from typing import Any, NamedTuple


class Variable(NamedTuple):
    """A variable whose ``home`` is a namespace of globals, a closure's cell, or a class."""

    home: dict[str, Any] | CellType | type
    name: str

    def get(self) -> Any:
        if isinstance(self.home, CellType):
            return self.home.cell_contents
        return (self.home if isinstance(self.home, dict) else vars(self.home))[self.name]

    def set(self, value: Any) -> None:
        if isinstance(self.home, dict):
            self.home[self.name] = value
        elif isinstance(self.home, CellType):
            self.home.cell_contents = value
        elif value is not self.get():  # Writing to a class empties Python's cache of its methods.
            setattr(self.home, self.name, value)


def variables_named_by(functions: Iterable[Any]) -> list[Variable]:
    """List the globals and closure variables of some functions, but not of those that they call."""
    found = []
    for function in functions:
        function = inspect.unwrap(getattr(function, "__func__", function))
        if not isinstance(function, FunctionType):
            continue
        try:
            named = inspect.getclosurevars(function)
        except ValueError:  # One of the closure's variables has no value yet.
            continue
        found += [Variable(function.__globals__, name) for name in named.globals]
        found += map(Variable, function.__closure__ or (), named.nonlocals)
    return list({(id(one.home), one.name): one for one in found}.values())


def class_variables(classes: Iterable[type]) -> list[Variable]:
    """List the numbers, lists and dicts that are defined in the bodies of some classes."""
    return [
        Variable(kind, name)
        for kind in classes
        for name, value in vars(kind).items()
        if isinstance(value, (int, float, list, dict)) and not name.startswith("__")
    ]
