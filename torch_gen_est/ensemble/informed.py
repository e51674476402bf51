"""Telling by value which starting weights were set from data, so that a shuffle would harm them.

This is a permutation test. If a matrix was drawn at random, the model's own order of its entries
is one more shuffle, and nothing that is measured on the data can tell it from the others. The loss
alone would miss good features under a random head, so each layer is measured too.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torch_gen_est.base import limits
from torch_gen_est.ensemble.predicting import leaves

# One start's loss, and logarithms about its layers that are high if it was set from data.
Measures = dict[Any, float]
_LOSS = "loss"
_MOST_COLUMNS = 256  # To bound the memory, so many of a layer's units are compared with the target.


def informed_weights(
    names: Sequence[str], measure: Callable[[Sequence[str], int], Measures]
) -> list[str]:
    """Name the weights without whose own order the start is not what it was.

    Args:
        measure: ``measure(shuffled, seed)`` measures the start with the named weights shuffled.
    """
    own = measure((), 0)

    def matter(shuffled: Sequence[str], leads: Mapping[int, float]) -> bool:
        return bool(shuffled) and _stands_apart(own, partial(measure, shuffled), leads)

    if not matter(names, limits.START_LEADS):
        return []
    # Chance has been ruled out, so less evidence is asked of each weight.
    informed = [name for name in names if matter([name], limits.WEIGHT_LEADS)]
    rest = [name for name in names if name not in informed]
    return informed if informed and not matter(rest, limits.START_LEADS) else list(names)


@torch.no_grad()
def measure_start(
    module: nn.Module, steps: Sequence[Callable[[], Tensor | None]], target: Tensor | None
) -> Measures:
    """Measure the loss, and the size and relevance of what enters and leaves each layer.

    Args:
        steps: Each runs the module on one batch, and returns the loss.
        target: ``(rows, columns)``, for the rows of all these batches in their order.
    """
    with _activations(module) as seen:
        losses = [step() for step in steps]
    values_of_loss = [loss.detach().float().mean().item() for loss in losses if loss is not None]
    found: Measures = {_LOSS: sum(values_of_loss) / max(len(values_of_loss), 1)}
    for place, parts in seen.items():
        width = min(part.shape[1] for part in parts)
        values = torch.cat([part[:, :width] for part in parts]).double()
        size = float(values.square().mean().log()) / 2
        found[place, "large"], found[place, "small"] = size, -size
        if target is not None and len(values) == len(target):
            centred = values - values.mean(0)
            found[place, "relevant"] = float(((target.T @ centred).norm() / centred.norm()).log())
    return found


def _stands_apart(
    own: Measures, measure_shuffle: Callable[[int], Measures], settling: Mapping[int, float]
) -> bool:
    """Whether some measure of the model's own start lies beyond that of every shuffle.

    Shuffles are drawn only while the answer is open, so a random start costs few of them.

    Args:
        settling: The lead that is proof, for each number of shuffles.
    """
    shuffles: list[Measures] = []
    suspects = [key for key, value in own.items() if math.isfinite(value)]
    for count, proof in settling.items():
        shuffles += [measure_shuffle(seed) for seed in range(len(shuffles), count)]
        leads = {}
        for key in suspects:
            others = [shuffle.get(key, math.nan) for shuffle in shuffles]
            lead = _loss_lead(own[key], others) if key == _LOSS else _lead(own[key], others)
            if lead > (min(settling.values()) if key == _LOSS else limits.LEAST_LAYER_LEAD):
                leads[key] = lead
        if not leads:
            return False
        if max(leads.values()) > proof:
            return True
        suspects = list(leads)
    return False


def _loss_lead(own: float, others: list[float]) -> float:
    """The lead of a low loss. It is infinite if most shuffles give no finite loss."""
    finite = list(filter(math.isfinite, others))
    if len(finite) < len(others) / 2:
        return math.inf
    if min(own, *finite) > 0:
        return _lead(-math.log(own), [-math.log(loss) for loss in finite])
    return _lead(-own, [-loss for loss in finite])


def _lead(own: float, others: list[float]) -> float:
    """How many times as far above the median of ``others`` is ``own`` as the highest of them.

    The lead is 0 if the difference is too small to matter.
    """
    ranked = sorted(value for value in others if not math.isnan(value))
    if not ranked:
        return 0.0
    median, highest = ranked[len(ranked) // 2], ranked[-1]
    if own - median <= limits.LEAST_START_DIFFERENCE:
        return 0.0
    return (own - median) / (highest - median) if highest > median else math.inf


@contextmanager
def _activations(module: nn.Module) -> Iterator[dict[Any, list[Tensor]]]:
    """Collect the input and the output of each layer that has parameters, as (rows, columns)."""
    seen: dict[Any, list[Tensor]] = {}

    def note(name: str, _: nn.Module, inputs: Any, output: Any) -> None:
        for side, value in (("input", inputs), ("output", output)):
            first = next(iter(leaves(value)), None)
            if first is not None and _is_dense_float(first):
                table = first.detach().reshape(len(first), -1)
                columns = table[:, :: math.ceil(table.shape[1] / _MOST_COLUMNS)]
                seen.setdefault((name, side), []).append(columns.to("cpu", copy=True))

    with ExitStack() as stack:
        for name, layer in module.named_modules():
            if next(layer.parameters(recurse=False), None) is not None:
                with suppress(RuntimeError):  # A scripted layer takes no hooks.
                    stack.enter_context(layer.register_forward_hook(partial(note, name)))
        yield seen


def _is_dense_float(value: Any) -> bool:
    if not isinstance(value, Tensor) or value.layout != torch.strided or value.is_nested:
        return False
    return value.is_floating_point() and value.ndim > 0 and value.numel() > 0
