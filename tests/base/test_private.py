"""Each private name of torch's still does what we take it to do."""

import copy

import pytest
import torch
from torch import nn

from torch_gen_est.base import private

aten = torch.ops.aten


def test_a_dispatch_mode_sees_the_operations_of_both_passes():
    seen, x = [], torch.ones(2, requires_grad=True)

    class Listing(private.DispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            seen.append(func.name())
            return func(*args, **(kwargs or {}))

    with Listing():
        x.tanh().sum().backward()
    assert {"aten::tanh", "aten::tanh_backward"} <= set(seen)


def test_edits_count_changes_in_place_also_through_a_view():
    x = torch.zeros(3)
    before = private.edits(x)
    x.add(1)
    assert private.edits(x) == before
    x[:1].add_(1)
    assert private.edits(x) == before + 1
    with torch.inference_mode():
        assert private.edits(torch.zeros(3).add_(1)) == 0


def test_own_buffers_leave_out_those_of_submodules():
    norm = nn.BatchNorm1d(2)
    assert private.own_buffers(nn.Sequential(norm)) == []
    assert [name for name, _ in private.own_buffers(norm)] == list(dict(norm.named_buffers()))


def test_written_names_what_an_operation_changes():
    assert private.written(aten.add.Tensor, ("x", "y"), {}) == []
    assert private.written(aten.add_.Tensor, ("x", "y"), {}) == ["x"]
    assert private.written(aten.add.out, ("x", "y"), {"out": "z"}) == ["z"]


def test_a_compiled_function_is_known_and_unwrapped():
    def double(x):
        return 2 * x

    compiled = torch.compile(double, backend="eager")
    assert private.is_compiled(compiled)
    assert not private.is_compiled(double)
    assert private.uncompiled(compiled) is private.uncompiled(double) is double


def test_a_module_compiled_in_place_is_known():
    layer = nn.Linear(2, 2)
    assert not private.is_compiled(layer)
    layer.compile(backend="eager")
    assert private.is_compiled(layer)


@pytest.mark.parametrize("kind", [torch.optim.Adam, torch.optim.AdamW])
@pytest.mark.parametrize("maximize", [False, True])
def test_the_fused_kernel_takes_the_optimizers_own_step(kind, maximize):
    ours = nn.Linear(3, 2)
    theirs, x = copy.deepcopy(ours), torch.randn(5, 3)
    options = {"lr": 0.1, "betas": (0.8, 0.9), "weight_decay": 0.3, "maximize": maximize}
    direct, usual = (kind(net.parameters(), fused=True, **options) for net in (ours, theirs))
    for step in range(3):
        for net in ours, theirs:
            net.zero_grad()
            net(x).square().sum().backward()
        usual.step()
        assert private.fused_adam_step(direct) == (step > 0)  # At first there are no moments.
        if not step:
            direct.step()
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict(), rtol=0, atol=0)
    states = (optimizer.state_dict()["state"] for optimizer in (direct, usual))
    torch.testing.assert_close(*states, rtol=0, atol=0)
