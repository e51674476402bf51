"""Initial weights of its own for each copy, and how to tell weights that must not be redrawn."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torch_gen_est.base.errors import Notices, UsersCode
from torch_gen_est.base.randomness import reseed
from torch_gen_est.base.ranks import Ranks
from torch_gen_est.step.lending import Context, Values
from torch_gen_est.step.scoring import Scorer

_SEED = 0x5EED_F01D  # It must be no user's seed, or a copy would draw the model's weights again.
_FUNCTION = UsersCode("the ensemble= function", "have it set the given module's weights in place")
# These layers start from independent draws. A parameter of the user's own may be set from data.
_RANDOM_LAYERS = (
    *(nn.Linear, nn.Bilinear, nn.Embedding, nn.EmbeddingBag, nn.MultiheadAttention),
    *(nn.Conv1d, nn.Conv2d, nn.Conv3d, nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d),
    *(nn.RNNBase, nn.RNNCellBase),
)
# A matrix looks trained if its top singular value is over this many times that of its shuffles.
_TRAINED_RATIO = 1.1
# Chance exceeds that ratio only in a matrix with fewer entries than this. Such a matrix must also
# lie so many standard deviations above the mean of so many shuffles.
_SMALL_MATRIX, _DEVIATIONS, _SHUFFLES = 2**14, 6.0, 40
_BLOCK_ROWS, _BLOCK_ENTRIES = 256, 2**17  # To bound the time, only such a block is judged.


def own_starts(
    scorer: Scorer,
    context: Context,
    how: bool | Callable[[Any], object],
    count: int,
    trained_before: bool,
    ranks: Ranks,
    notices: Notices,
) -> list[Values]:
    """Return initial values for each of ``count`` copies. Frozen layers keep theirs.

    A frozen twin of a shuffled matrix, such as a moving average that has yet to move, is shuffled
    with it, and so is added to ``scorer.weights.moved``.

    Args:
        how: The user's ``ensemble=``.
    """
    runner, weights, first = scorer.runner, scorer.weights, scorer.weights.first
    layers = [layer for layer in runner.model.modules() if isinstance(layer, _RANDOM_LAYERS)]
    tensors = runner.tensors()
    # A spectral norm's vectors may rest under the user's weights, but move under any others.
    buffers = {id(buffer) for layer in layers for buffer in layer.buffers()}
    weights.move(i for i, tensor in enumerate(tensors) if id(tensor) in buffers)
    if callable(how):
        starts = [_start_by(how, scorer, context, _SEED + fold) for fold in range(count)]
        for start in starts:
            moved = ranks.gather([start[i] for i in weights.moved], runner.device)[0]
            for position, value in zip(weights.moved, moved, strict=True):
                start[position] = value
        return starts

    drawn = {id(p) for layer in layers for p in layer.parameters() if p.ndim > 1}
    matrices = [
        i for i in weights.moved if id(tensors[i]) in drawn and first[i].is_floating_point()
    ]
    trained = ranks.gather(looks_trained({runner.names[i]: first[i] for i in matrices}))[0]
    if trained or trained_before or not matrices:
        names = f" ({', '.join(trained[:3])})" if trained else ""
        found = (
            f"Some weights look trained{names}" if matrices else "No layer of torch's own trains"
        )
        notices.warn(
            "trained start",
            f"{found}, so the ensemble's copies start from your model's weights, and will differ "
            "less. To choose what is drawn anew, pass a function: "
            "ensemble=lambda copy: copy.head.reset_parameters().",
        )
        matrices = []
    twins = {i: [j for j, other in enumerate(first) if _equal(other, first[i])] for i in matrices}
    weights.move(j for positions in twins.values() for j in positions)
    starts = [weights.copy_of(first) for _ in range(count)]
    for fold, start in enumerate(starts):
        generator = torch.Generator().manual_seed(_SEED + fold)
        for position in matrices:
            matrix = shuffled(first[position], generator)
            for twin in twins[position]:
                start[twin].copy_(matrix)
    return starts


def looks_trained(matrices: Mapping[str, Tensor]) -> list[str]:
    """Name the matrices whose top singular value falls when their entries are shuffled.

    Independent draws are as likely in any order, whereas training adds a few strong directions.
    A small matrix or a short training can go unnoticed.
    """
    generator = torch.Generator().manual_seed(0)
    return [name for name, matrix in matrices.items() if _stands_out(matrix, generator)]


def shuffled(weight: Tensor, generator: torch.Generator) -> Tensor:
    """Shuffle a weight's entries. Zeros and runs of a constant are structure, and stay."""
    entries = weight.detach().cpu().flatten().clone()
    free = entries != 0
    differs = entries[1:] != entries[:-1]
    free[1:] &= differs
    free[:-1] &= differs
    entries[free] = entries[free][
        torch.randperm(int(free.sum()), generator=generator, device="cpu")
    ]
    return entries.reshape(weight.shape)


@torch.no_grad()
def _start_by(
    function: Callable[[Any], object], scorer: Scorer, context: Context, seed: int
) -> Values:
    """Let the user's function set the lent model's weights, in place or by returning a model."""
    runner, model = scorer.runner, scorer.runner.model
    values = [tensor.clone() for tensor in scorer.weights.first]  # It may reset frozen layers too.
    held = {layer: dict(layer.named_parameters(recurse=False)) for layer in model.modules()}
    parameters = list(map(id, model.parameters()))
    reseed(seed, runner.device, runner.generators)
    with runner.lend(values, context), _FUNCTION:
        try:
            made = function(model)
            if type(made) is type(model) and made not in model.modules():
                model.load_state_dict(made.state_dict())
            if list(map(id, model.parameters())) != parameters:
                raise ValueError("it replaced a layer or a parameter")
        finally:
            for layer, named in held.items():  # Lending does not undo a parameter's replacement.
                for name, parameter in named.items():
                    setattr(layer, name, parameter)
    return scorer.weights.copy_of(values)


def _equal(first: Tensor, second: Tensor) -> bool:
    return first.dtype == second.dtype and first.device == second.device and first.equal(second)


def _stands_out(weight: Tensor, generator: torch.Generator) -> bool:
    """Whether a weight's top singular value is larger than shuffles of its entries explain."""
    matrix = weight.detach().flatten(1)
    block = (matrix if len(matrix) <= matrix.shape[1] else matrix.T)[:_BLOCK_ROWS]
    if not block.numel() or not block.isfinite().all():
        return False
    block = block[:, : _BLOCK_ENTRIES // len(block)].cpu().double()

    def top(wide: Tensor) -> Tensor:
        return torch.linalg.eigvalsh(wide @ wide.T)[-1].sqrt()

    def by_chance(count: int) -> Tensor:
        return torch.stack([top(shuffled(block, generator)) for _ in range(count)])

    own = top(block)
    if own <= _TRAINED_RATIO * by_chance(2).mean():
        return False
    if block.numel() >= _SMALL_MATRIX:
        return True
    tops = by_chance(_SHUFFLES)
    return bool(own > tops.mean() + _DEVIATIONS * tops.std())
