"""Each private name of torch's still does what we take it to do."""

import copy
import warnings

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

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


def test_structure_changes_with_a_layers_parts_and_not_with_their_values():
    net = nn.Sequential(nn.BatchNorm1d(2))
    layers = list(net.modules())
    for change in (
        lambda: net.append(nn.Tanh()),
        lambda: net.register_buffer("count", torch.zeros(())),
        lambda: setattr(net[0], "weight", nn.Parameter(torch.ones(2))),
    ):
        before = private.snapshot(layers)[1]
        net(torch.randn(3, 2))
        assert private.snapshot(layers)[1] == before
        change()
        assert private.snapshot(layers)[1] != before


def test_a_snapshot_undoes_the_replacement_of_any_part():
    norm = nn.BatchNorm1d(2)
    ((state,), _), before = private.snapshot([norm]), norm.state_dict()
    norm.weight, norm.running_mean = nn.Parameter(torch.zeros(2)), torch.ones(2)
    norm.extra = nn.Linear(1, 1)
    vars(norm).update(state)
    torch.testing.assert_close(norm.state_dict(), before)


def test_set_buffer():
    norm, mean = nn.BatchNorm1d(2), torch.ones(2)
    private.set_buffer(norm, "running_mean", mean)
    assert dict(norm.named_buffers())["running_mean"] is mean


def test_copy_all():
    targets, sources = [torch.zeros(2), torch.tensor(0)], [torch.rand(2), torch.tensor(2**40 + 1)]
    private.copy_all(targets, sources)
    private.copy_all([], [])
    torch.testing.assert_close(targets, sources, rtol=0, atol=0)


def test_persistent_workers_draw_from_a_swapped_sampler():
    loader = DataLoader(range(4), 2, num_workers=1, persistent_workers=True)
    private.swap_workers_sampler(loader, loader.batch_sampler, [[0]])  # None has started yet.
    assert len(list(loader)) == 2
    private.swap_workers_sampler(loader, loader.batch_sampler, [[3, 1]])
    assert [batch.tolist() for batch in loader] == [[3, 1]]


def test_written_names_what_an_operation_changes():
    assert private.written(aten.add.Tensor, ("x", "y"), {}) == []
    assert private.written(aten.add_.Tensor, ("x", "y"), {}) == ["x"]
    assert private.written(aten.add.out, ("x", "y"), {"out": "z"}) == ["z"]
    norm = aten.native_batch_norm.default
    for training, expected in (True, ["mean", "var"]), (False, []):
        assert private.written(norm, ("x", "w", "b", "mean", "var", training), {}) == expected


def test_a_compiled_function_runs_eagerly_for_a_while():
    graphs = []
    compiled = torch.compile(
        lambda x: 2 * x, backend=lambda graph, _: graphs.append(graph) or graph
    )
    with private.eagerly():
        compiled(torch.ones(1))
    assert not graphs
    compiled(torch.ones(1))
    assert graphs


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


def test_quiet_vmap():
    histogram = torch.vmap(torch.histc)
    with warnings.catch_warnings(), private.quiet_vmap():
        warnings.simplefilter("error")
        histogram(torch.rand(2, 3))
    with pytest.warns(UserWarning, match="performance drop"):
        histogram(torch.rand(2, 3))
