"""The search through the user's objects runs none of their code."""

import random

import pytest

from tests.halves import assert_followed, small
from torch_gen_est.base.private import is_compiled
from torch_gen_est.base.reach import generators_near, reachable
from torch_gen_est.replica.attributes import slots_of


def awkward_objects(calls):
    def complain(*args):
        calls.append(args[1:])
        raise RuntimeError("not built")

    meta = type(
        "Meta", (type,), dict.fromkeys(["__getattribute__", "__hash__", "__eq__"], complain)
    )
    return [
        type("Placeholder", (), {"__slots__": (), "__getattr__": complain})(),
        type("Lazy", (), {"__class__": property(complain), "__dict__": property(complain)})(),
        type("Closed", (), {"__getattribute__": complain})(),
        type("Rows", (list,), {"__iter__": complain})([1]),
        type("Nameless", (), {"__module__": None})(),
        meta("Odd", (), {})(),
    ]


def test_it_finds_what_lies_beside_awkward_objects():
    calls, generator = [], random.Random(0)
    awkward = awkward_objects(calls)
    holder = type("Holder", (), {"first": awkward[1], "all": [*awkward, [generator]]})
    assert generators_near([holder]) == [generator]
    assert not any(map(is_compiled, reachable([holder])))
    for value in awkward:
        slots_of(value)
    assert not calls


@pytest.mark.parametrize("index", range(5))
def test_a_model_that_holds_one_is_followed(index):
    def make():
        model = small()
        vars(model)["held"] = awkward_objects([])[index]
        return model

    assert_followed(make, epochs=1)
