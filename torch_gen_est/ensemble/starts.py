"""Initial weights of its own for each copy, and how to tell weights that must not be redrawn."""

from collections.abc import Collection, Mapping

import torch
from torch import Tensor, nn

from torch_gen_est.base import limits
from torch_gen_est.replica.model_copy import ModelCopy

# To bound the time, a matrix is judged by a random block of at most this size.
_BLOCK_ROWS = 256
_BLOCK_ENTRIES = 2**17
# A matrix with a larger share of zeros has a structure, which reordering its rows would break.
_MOST_ORTHOGONAL_ZEROS = 1e-3
# This many vectors of a matrix decide whether it is orthogonal.
_ORTHOGONAL_VECTORS = 16


def looks_trained(weights: Mapping[str, Tensor]) -> list[str]:
    """Name the matrices whose top singular value falls when their entries are shuffled.

    Independent draws are as likely in any order, whereas training adds a few strong directions.
    A small matrix or a short training can go unnoticed.
    """
    generator = torch.Generator().manual_seed(0)
    return [name for name, w in weights.items() if _is_matrix(w) and _stands_out(w, generator)]


def redraw_copy(model: ModelCopy, trainable: Collection[str], seed: int) -> None:
    """:func:`redraw` a copy. A frozen twin of a weight is redrawn too, so it cannot be shared."""
    named = model.module.named_parameters(remove_duplicate=False)
    drawn = [weight for name, weight in named if name in trainable and _is_matrix(weight)]
    shared = model.frozen.tensors.items()
    model.frozen.thaw([i for i, tensor in shared if any(_equal(tensor, w) for w in drawn)])
    redraw(model.module, trainable, seed)


@torch.no_grad()
def redraw(module: nn.Module, trainable: Collection[str], seed: int) -> None:
    """Shuffle the entries of each named matrix or kernel in place, which keeps their distribution.

    Zeros and runs of a constant stay where they are, and an orthogonal matrix stays orthogonal.
    Vectors are kept: they add little variety, and a bias may have been set for its output.
    Tensors that were equal stay equal, named or not, as a moving average and its source must.
    """
    parameters = dict(module.named_parameters(remove_duplicate=False))
    unknown = sorted(set(trainable) - set(parameters))
    if unknown:
        raise ValueError(f"The module has no parameter named {', '.join(unknown)}.")
    generator = torch.Generator().manual_seed(seed)
    waiting = {id(t): t for t in (*module.parameters(), *module.buffers()) if _is_matrix(t)}
    for name, weight in parameters.items():
        if name in trainable and id(weight) in waiting:
            matrix = weight.cpu().flatten(1)
            shuffle = _rearranged if _is_orthogonal(matrix) else _shuffled
            drawn = shuffle(matrix, generator).reshape(weight.shape)
            twins = [t for t in waiting.values() if t is weight or _equal(t, weight)]
            for twin in twins:
                waiting.pop(id(twin)).copy_(drawn)


def _is_matrix(tensor: Tensor) -> bool:
    """Whether this is a dense matrix or kernel of floats, with values that can be shuffled."""
    if nn.parameter.is_lazy(tensor) or tensor.layout != torch.strided or tensor.is_meta:
        return False
    return tensor.ndim > 1 and tensor.numel() > 1 and tensor.is_floating_point()


def _equal(a: Tensor, b: Tensor) -> bool:
    return a.shape == b.shape and a.dtype == b.dtype and torch.equal(a, b.to(a.device))


def _shuffled(matrix: Tensor, generator: torch.Generator) -> Tensor:
    """Shuffle a matrix's entries, except for zeros and those that equal a neighbour."""
    entries = matrix.flatten().clone()
    free = entries != 0
    differs = entries[1:] != entries[:-1]
    free[1:] &= differs
    free[:-1] &= differs
    entries[free] = entries[free][_order(int(free.sum()), generator)]
    return entries.reshape(matrix.shape)


def _rearranged(matrix: Tensor, generator: torch.Generator) -> Tensor:
    """Shuffle whole rows and whole columns, which keeps a matrix orthogonal."""
    return matrix[_order(len(matrix), generator)][:, _order(matrix.shape[1], generator)]


def _order(count: int, generator: torch.Generator) -> Tensor:
    return torch.randperm(count, generator=generator, device="cpu")


def _wide(matrix: Tensor) -> Tensor:
    """Return the matrix or its transpose, whichever has no more rows than columns."""
    return matrix if len(matrix) <= matrix.shape[1] else matrix.T


def _is_orthogonal(matrix: Tensor) -> bool:
    """Whether a matrix is orthogonal up to a gain, and has no structure of zeros."""
    if min(matrix.shape) < 2 or (matrix == 0).float().mean() > _MOST_ORTHOGONAL_ZEROS:
        return False
    vectors = _wide(matrix)[:_ORTHOGONAL_VECTORS].double()
    gram = vectors @ vectors.T
    tolerance = max(1e-5, torch.finfo(matrix.dtype).eps)
    return bool((gram / gram[0, 0] - torch.eye(len(gram), device="cpu")).abs().max() < tolerance)


def _stands_out(weight: Tensor, generator: torch.Generator) -> bool:
    """Whether a weight's top singular value is larger than shuffles of its entries explain."""
    block = _random_block(_wide(weight.detach().flatten(1)), generator)
    if not block.isfinite().all():
        return False

    def tops_of_shuffles(count: int) -> Tensor:
        return torch.stack([_top_singular_value(_shuffled(block, generator)) for _ in range(count)])

    top = _top_singular_value(block)
    if top <= limits.TRAINED_SINGULAR_RATIO * tops_of_shuffles(2).mean():
        return False
    if block.numel() >= limits.SMALL_MATRIX_ENTRIES:
        return True
    by_chance = tops_of_shuffles(limits.SMALL_MATRIX_SHUFFLES)
    return bool(top > by_chance.mean() + limits.TRAINED_DEVIATIONS * by_chance.std())


def _random_block(wide: Tensor, generator: torch.Generator) -> Tensor:
    """Take random rows and columns of a wide matrix, in their order, as float64 on the CPU."""
    rows = _order(len(wide), generator)[:_BLOCK_ROWS].sort().values
    columns = _order(wide.shape[1], generator)[: _BLOCK_ENTRIES // len(rows)].sort().values
    return wide[rows.to(wide.device)[:, None], columns.to(wide.device)].cpu().double()


def _top_singular_value(wide: Tensor) -> Tensor:
    return torch.linalg.eigvalsh(wide @ wide.T)[-1].sqrt()
