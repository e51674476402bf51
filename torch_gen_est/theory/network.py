"""A private copy of the user's MLP, checked against what the theory covers."""

import copy
from collections.abc import Iterator

import torch
from torch import nn

# The largest jump in an activation's slope, as a share of its largest slope, that passes as smooth.
_KINK = 0.01


def copy_mlp(net: nn.Sequential) -> nn.Sequential:
    """Return a flat CPU copy of ``net``, in float64 if it is and otherwise in float32.

    Raises:
        ValueError: Listing every way in which ``net`` is not a smooth MLP with one output.
    """
    if not isinstance(net, nn.Sequential):
        raise TypeError(
            f"net must be an nn.Sequential of Linear layers and activations, got "
            f"{type(net).__name__}"
        )
    named = list(_leaves(net, "net"))
    if problems := list(_problems(named)):
        raise ValueError("\n  - ".join(["the theory does not cover this network:", *problems]))
    flat = copy.deepcopy(nn.Sequential(*(module for _, module in named)))
    double = next(flat.parameters()).dtype == torch.float64
    return flat.to("cpu", torch.float64 if double else torch.float32)


def _leaves(net: nn.Sequential, prefix: str) -> Iterator[tuple[str, nn.Module]]:
    for position, module in enumerate(net):
        name = f"{prefix}[{position}]"
        if type(module) is nn.Sequential:
            yield from _leaves(module, name)
        else:
            yield f"{name} ({type(module).__name__})", module


def _problems(named: list[tuple[str, nn.Module]]) -> Iterator[str]:
    if not named or type(named[0][1]) is not nn.Linear:
        yield "its first module must be an nn.Linear that reads the features"
    width = None
    seen: set[int] = set()
    for name, module in named:
        if type(module) is not nn.Linear:
            if problem := _activation_problem(module):
                yield f"{name} {problem}"
            continue
        if width not in (None, module.in_features):
            yield f"{name} takes {module.in_features} inputs but is given {width}"
        width = module.out_features
        if any(id(parameter) in seen for parameter in module.parameters()):
            yield f"{name} shares parameters with an earlier layer; give it its own"
        seen.update(map(id, module.parameters()))
        if not all(parameter.isfinite().all() for parameter in module.parameters()):
            yield f"{name} has NaN or infinite parameters; initialise it again"
    if width not in (None, 1):
        yield f"it has {width} outputs; the labels are scalars, so end it with nn.Linear(..., 1)"


def _activation_problem(module: nn.Module) -> str | None:
    """Judge a module by what it does on a grid, so that custom activations are accepted."""
    if next(module.parameters(), None) is not None:
        return "has parameters; only plain nn.Linear layers may"
    module = copy.deepcopy(module).to("cpu", torch.float64)
    grid = torch.linspace(-10, 10, 40_000, dtype=torch.float64, requires_grad=True)
    try:
        with torch.random.fork_rng(devices=[]):
            values = module(grid.reshape(-1, 4).clone())
            regrouped = module(grid.reshape(-1, 2).clone())
        elementwise = torch.allclose(values.reshape(-1, 2), regrouped)
    except (RuntimeError, ValueError, IndexError, TypeError):
        elementwise = False
    if not elementwise or values.shape[1:] != (4,):
        return "is not a fixed, finite function of each unit on its own; remove it"
    if values.requires_grad:
        (slope,) = torch.autograd.grad(values.sum(), grid)
        if slope.diff().abs().max() <= _KINK * slope.abs().max() and slope.any():
            return None
    return (
        "has a kink or a jump, and the theory needs its second derivative; use a smooth "
        "activation such as nn.Tanh, nn.GELU or nn.Softplus"
    )
