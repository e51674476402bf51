"""The one walker for containers, the one proxy, and what is built on them."""

import copy
import pickle
from collections import OrderedDict, namedtuple
from dataclasses import dataclass
from types import MappingProxyType, SimpleNamespace

import pytest
import torch
from torch.utils.data import BatchSampler, DataLoader

from torch_gen_est.base import nest
from torch_gen_est.base.intercept import Intercept
from torch_gen_est.base.proxy import Proxy
from torch_gen_est.callback.draws import Draws
from torch_gen_est.ensemble.predicting import leaves

Pair = namedtuple("Pair", "x y")


@dataclass(frozen=True)
class Box:
    content: object


class Greeter:
    def greet(self):
        return "hello"


def mixed(a, b, c, d):
    return OrderedDict(pair=Pair(a, [b]), box=Box(c), fixed=MappingProxyType({"k": (d,)}))


def test_walk_gives_each_leaf_with_its_path():
    assert list(nest.walk(mixed(1, 2, 3, "text"))) == [
        (("pair", "x"), 1),
        (("pair", "y", 0), 2),
        (("box", "content"), 3),
        (("fixed", "k", 0), "text"),
    ]


def test_rebuild_keeps_the_types_and_leaves_the_original_alone():
    original = mixed(1, 2, 3, 4)
    rebuilt = nest.rebuild(original, lambda path, leaf: 10 * leaf)
    assert rebuilt == mixed(10, 20, 30, 40)
    assert [type(part) for part in (rebuilt, *rebuilt.values())] == [OrderedDict, Pair, Box, dict]
    assert original == mixed(1, 2, 3, 4)


def test_a_closed_container_is_shared():
    box = Box(torch.ones(1))
    doubled = nest.map_tensors(lambda t: 2 * t, [box, torch.ones(1)], lambda node: node is box)
    assert doubled[0] is box
    assert doubled[1].item() == 2


@pytest.mark.parametrize("share", [False, True])
def test_copy_to_detaches_and_shares_memory_only_on_request(share):
    tensor = torch.ones(2, requires_grad=True)
    (copied,) = nest.tensors_in(nest.copy_to({"t": tensor, "n": 1}, "cpu", share))
    assert not copied.requires_grad
    assert (copied.data_ptr() == tensor.data_ptr()) == share


def test_an_ensemble_counts_dataclasses_and_immutable_mappings_as_leaves():
    output = mixed(1, 2, 3, 4)
    assert leaves(output) == [1, 2, output["box"], output["fixed"]]


def test_a_proxy_reads_from_the_real_object_and_keeps_what_is_set():
    real = SimpleNamespace(a=1, b=2, c=3)
    proxy = Proxy(real, b=20)
    proxy.c = 30
    assert (proxy.a, proxy.b, proxy.c) == (1, 20, 30)
    assert vars(real) == {"a": 1, "b": 2, "c": 3}
    assert isinstance(proxy, SimpleNamespace)
    assert not hasattr(proxy, "d")


@pytest.mark.parametrize(("first", "left"), [(0, "hello!"), (1, "HELLO")])
def test_intercepts_can_be_removed_in_any_order(first, left):
    greeter = Greeter()
    intercepts = [
        Intercept(greeter, "greet", lambda greet: greet().upper()),
        Intercept(greeter, "greet", lambda greet: greet() + "!"),
    ]
    assert greeter.greet() == "HELLO!"
    intercepts.pop(first).remove()
    assert greeter.greet() == left
    intercepts.pop().remove()
    assert vars(greeter) == {}


def test_an_intercept_is_saved_as_the_real_method():
    greeter = Greeter()
    Intercept(greeter, "greet", lambda greet: greet().upper())
    assert pickle.loads(pickle.dumps(greeter)).greet() == "hello"
    assert copy.deepcopy(greeter).greet() == "hello"


def test_a_watched_sampler_is_written_to_and_saved_as_the_real_one():
    strategy = SimpleNamespace(process_dataloader=lambda loader: loader)
    draws = Draws(SimpleNamespace(strategy=strategy, training=True, num_training_batches=2))
    loader = DataLoader(range(6), batch_size=2, shuffle=True)
    loader.sampler.generator = torch.Generator().manual_seed(0)
    real = loader.batch_sampler
    strategy.process_dataloader(loader)

    loader.batch_sampler.batch_size = 3
    assert real.batch_size == 3
    assert type(pickle.loads(pickle.dumps(loader.batch_sampler))) is BatchSampler
    for index, batch in enumerate(loader):
        assert draws.take(loader, index, new_epoch=index == 0) == batch.tolist()
    draws.close()
    assert loader.batch_sampler is real
