"""Initial weights of its own for each copy, and how to tell weights that must not be redrawn."""

from collections.abc import Collection, Mapping

import torch
from torch import Tensor, nn

_RATIO = 1.1  # Of top singular values. Chance exceeds it only in small matrices,
_DEVIATIONS = 6.0  # which must therefore also stand out from the spread of their shuffles.
_ENTRIES = 2**17  # A larger matrix is judged by a random block.


def looks_trained(weights: Mapping[str, Tensor]) -> list[str]:
    """The names of the matrices whose top singular value stands out from their shuffled selves'.

    Independent draws are as likely in any order, whereas training adds a few strong directions.
    A small matrix or a short training can go unnoticed.
    """
    generator = torch.Generator().manual_seed(0)
    return [name for name, w in weights.items() if _is_matrix(w) and _stands_out(w, generator)]


@torch.no_grad()
def redraw(module: nn.Module, trainable: Collection[str], seed: int) -> None:
    """Shuffle the entries of each named matrix or kernel in place, which keeps their distribution.

    Zeros and runs of a constant stay where they are, and an orthogonal matrix stays orthogonal.
    Vectors are kept: they add little variety, and a bias may have been set for its output.
    Tensors that were equal stay equal, named or not, as a moving average and its source must.
    """
    tensors = dict(module.named_parameters(remove_duplicate=False))
    if unknown := sorted(set(trainable) - set(tensors)):
        raise ValueError(f"The module has no parameter named {', '.join(unknown)}.")
    generator = torch.Generator().manual_seed(seed)
    waiting = {id(t): t for t in (*module.parameters(), *module.buffers()) if _is_matrix(t)}
    for name, weight in tensors.items():
        if name in trainable and id(weight) in waiting:
            matrix = weight.cpu().flatten(1)
            shuffle = _rearranged if _is_orthogonal(matrix) else _shuffled
            drawn = shuffle(matrix, generator).reshape(weight.shape)
            twins = [t for t in waiting.values() if t is weight or _equal(t, weight)]
            for twin in twins:
                waiting.pop(id(twin)).copy_(drawn)


def _is_matrix(tensor: Tensor) -> bool:
    if nn.parameter.is_lazy(tensor) or tensor.layout != torch.strided or tensor.is_meta:
        return False
    return tensor.ndim > 1 and tensor.numel() > 1 and tensor.is_floating_point()


def _equal(a: Tensor, b: Tensor) -> bool:
    return a.shape == b.shape and a.dtype == b.dtype and torch.equal(a, b.to(a.device))


def _shuffled(matrix: Tensor, generator: torch.Generator) -> Tensor:
    entries = matrix.flatten().clone()
    free, differs = entries != 0, entries[1:] != entries[:-1]
    free[1:] &= differs
    free[:-1] &= differs
    entries[free] = entries[free][_order(int(free.sum()), generator)]
    return entries.reshape(matrix.shape)


def _rearranged(matrix: Tensor, generator: torch.Generator) -> Tensor:
    return matrix[_order(len(matrix), generator)][:, _order(matrix.shape[1], generator)]


def _order(count: int, generator: torch.Generator) -> Tensor:
    return torch.randperm(count, generator=generator, device="cpu")


def _is_orthogonal(matrix: Tensor) -> bool:
    """Up to a gain, and with no structure of zeros. The first few vectors decide."""
    if min(matrix.shape) < 2 or (matrix == 0).float().mean() > 1e-3:
        return False
    vectors = (matrix if len(matrix) <= matrix.shape[1] else matrix.T)[:16].double()
    gram = vectors @ vectors.T
    tolerance = max(1e-5, torch.finfo(matrix.dtype).eps)
    return bool((gram / gram[0, 0] - torch.eye(len(gram), device="cpu")).abs().max() < tolerance)


def _stands_out(weight: Tensor, generator: torch.Generator) -> bool:
    matrix = weight.detach().flatten(1)
    matrix = matrix if len(matrix) <= matrix.shape[1] else matrix.T
    rows = _order(len(matrix), generator)[:256].sort().values
    columns = _order(matrix.shape[1], generator)[: _ENTRIES // len(rows)].sort().values
    block = matrix[rows.to(matrix.device)[:, None], columns.to(matrix.device)].cpu().double()
    if not block.isfinite().all():
        return False

    def shuffles(count: int) -> Tensor:
        return torch.stack([_top(_shuffled(block, generator)) for _ in range(count)])

    top = _top(block)
    if top <= _RATIO * shuffles(2).mean():
        return False
    if block.numel() >= _ENTRIES // 8:
        return True
    others = shuffles(40)
    return bool(top > others.mean() + _DEVIATIONS * others.std())


def _top(wide: Tensor) -> Tensor:
    return torch.linalg.eigvalsh(wide @ wide.T)[-1].sqrt()
