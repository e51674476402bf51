"""Leave-one-out training for all rows at once, to first order and in long implicit steps.

The recursion finds how the other rows react to a row's pull from a model of the features. This
finds it from the rows themselves, so it allows for related rows, outliers and a few dominant
directions. Its cost grows with the cube of the row count: it is for small data only.
"""

import math
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_gen_est.algorithms.stretch import Stretch
from torch_gen_est.base.devices import send

_LONGEST_SHARE, _SHORTEST_SHARE = 0.15, 0.05  # Of the summed learning rates so far.
_MOST_STEPS = 64
_LINEAR_RANGE = 0.3  # Of the pre-activations' spread.
_TENSORS = ("shift", "buffer", "upper", "upper_buffer", "drift", "exposure", "upper_shift")
_NUMBERS = ("elapsed", "last_time", "stiffness")


class Gram:
    """The rows' inner products X X^T, (m, m), through which a force on one moves every other."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix
        values, vectors = torch.linalg.eigh(matrix.cpu().double())
        kept = values > 10 * torch.finfo(matrix.dtype).eps * values[-1]
        kept[-1] = True
        self._values, self._vectors = values[kept].to(matrix), vectors[:, kept].to(matrix)

    def coordinates(self, products: Tensor) -> Tensor:
        """New rows as combinations of ours, as far as they can be, from their (k, m) products."""
        scaled = products @ self._vectors / self._values
        return scaled.nan_to_num() @ self._vectors.T

    def kernel(self, jacobians: Tensor) -> Tensor:
        """(m C, m C): the first layer's tangent kernel, from the rows' (m, C, q) Jacobians."""
        rows, outputs, _ = jacobians.shape
        flat = jacobians.flatten(0, 1)
        kernel = flat @ flat.T
        kernel.view(rows, outputs, rows, outputs).mul_(self.matrix[:, None, :, None])
        return kernel

    def stiffness(self, curvature: Tensor) -> Tensor:
        """About how strongly the rows' (m, q, q) curvatures act on each eigenvector.

        The first term is an eigenvector's effect on itself, the second its coupling to the rest.
        """
        own = _norm(torch.tensordot(self._vectors.T.square(), curvature, dims=1))
        flat, rows = curvature.flatten(0, 1), len(curvature)
        coupling = self.matrix.diagonal().mean() * _norm(flat.T @ flat / rows)
        return self._values * own + (self._values * coupling).sqrt()

    def softened(self, stiffness: Tensor) -> Tensor:
        """The matrix, shrunk along eigenvectors on which an explicit step would be unstable."""
        values = self._values / (1 + (stiffness / 2) ** 4) ** 0.25
        return (self._vectors * values) @ self._vectors.T


def _norm(symmetric: Tensor) -> Tensor:
    """A cheap upper bound on the spectral norm, exact for diagonal and rank-one matrices."""
    return torch.minimum(symmetric.abs().sum(-1).amax(-1), torch.linalg.matrix_norm(symmetric))


class Expansion(NamedTuple):
    """Every row's loss to second order, for m rows, C outputs and width q.

    The Hessian in a row's pre-activation is ``first.mT @ first + remainder``.

    Attributes:
        first: (m, C, q) the Jacobian of the outputs, times the root of the loss's curvature.
        upper: (m, C, p) the same in the later layers' parameters, each times the root of its
            learning rate over the first layer's.
        remainder: (m, q, q).
        slopes: (m, C, p) ``upper`` without the loss's curvature.
        spread: () the standard deviation of the pre-activations over rows.
    """

    first: Tensor
    upper: Tensor
    remainder: Tensor
    slopes: Tensor
    spread: Tensor


class Tangents:
    """How training would have differed without each row.

    Call ``stretch.add`` at each step, and :meth:`settle` whenever :meth:`due`.

    Attributes:
        shift: (m, q, m). ``shift[i, :, k]`` is the change in row i's pre-activation without row k.
        buffer: (m, q, m) the same for the momentum buffer, less row k's own gradients.
        upper, upper_buffer: (p, m) the change in the later layers' parameters, and in their buffer.
        upper_shift: (m, C) what ``upper`` does to the left-out row's outputs.
        exposure: (m,) how far a fresh unit of pull moves its own row, once the others react.
        drift: (m, q) the change in a row's own shift over the last stretch, less its fresh pull.
    """

    def __init__(self, gram: Tensor, width: int) -> None:
        rows = len(gram)
        self.gram = Gram(gram)
        self.stretch = Stretch(gram.new_zeros(rows, width))
        self.shift, self.buffer = gram.new_zeros(2, rows, width, rows).unbind()
        self.upper, self.upper_buffer = gram.new_zeros(2, 0, rows).unbind()
        self.upper_shift, self.drift = gram.new_zeros(rows, 1), gram.new_zeros(rows, width)
        self.exposure = gram.diagonal().clone()
        self.elapsed = self.last_time = self.stiffness = 0.0
        self._start: Expansion | None = None

    def __len__(self) -> int:
        return len(self.shift)

    def extend(self, gram: Tensor) -> None:
        """Take in new rows, given the Gram matrix of all. Leaving them out has changed nothing."""
        known, more = len(self), len(gram) - len(self)
        reach = self.gram.coordinates(gram[known:, :known])
        self.shift, self.buffer = (
            F.pad(torch.cat([state, torch.tensordot(reach, state, dims=1)]), (0, more))
            for state in (self.shift, self.buffer)
        )
        self.upper, self.upper_buffer = (
            F.pad(state, (0, more)) for state in (self.upper, self.upper_buffer)
        )
        self.drift, self.upper_shift = (
            F.pad(state, (0, 0, 0, more)) for state in (self.drift, self.upper_shift)
        )
        self.exposure = torch.cat([self.exposure, gram.diagonal()[known:]])
        self.stretch.extend(more)
        self.gram, self._start = Gram(gram), None

    def due(self) -> bool:
        """Stretches lengthen as training slows down, unless the remainder is too stiff for that."""
        stretch = self.stretch
        if not stretch.length > 0:
            return False
        share = stretch.length / (self.elapsed + stretch.length)
        if share >= _LONGEST_SHARE or stretch.steps >= _MOST_STEPS:
            return True
        return share >= _SHORTEST_SHARE and self.stiffness * stretch.time >= 1

    def correction(self) -> Tensor:
        """(m, q): each row's own shift, carried on from the end of the last stretch."""
        progress = min(self.stretch.time / self.last_time, 2.0) if self.last_time else 0.0
        return _own(self.shift) + self.exposure[:, None] * self.stretch.pull + progress * self.drift

    def settle(self, end: Expansion) -> None:
        """Cross the stretch in one step: implicit in the Gauss-Newton part, explicit in the rest.

        Forces act at the state before the stretch's last step, so a single step is exact.
        """
        stretch, rows = self.stretch, len(self)
        late = 1 - 1 / stretch.steps
        start, self._start = self._start or end, end
        mean = Expansion(*(a.lerp(b, late / 2) for a, b in zip(start, end, strict=True)))
        if not len(self.upper):
            self.upper, self.upper_buffer = end.upper.new_zeros(2, end.upper.shape[2], rows)
        times, kick = send(stretch.times, self.shift.device)[:, None, None], stretch.kick

        bend = self._bend(mean.remainder * times, mean.spread, late)
        shift = stretch.coast(self.shift, self.buffer).sub_(bend)
        shift.addcmul_(self.gram.matrix[:, None], stretch.pull.T.contiguous())
        upper = stretch.coast(self.upper, self.upper_buffer)
        pull, pull_buffer = stretch.fresh()
        upper += _upper_pull(mean, pull)
        self.upper_buffer += _upper_pull(mean, pull_buffer)

        first, later = mean.first * times.sqrt(), (mean.upper * times.sqrt()).flatten(0, 1)
        moved = (first @ shift).lerp_(first @ self.shift, 1 - late).flatten(0, 1)
        moved.addmm_(later, upper.lerp(self.upper, 1 - late))
        kernel = self.gram.kernel(first).addmm_(later, later.T).mul_(late)
        answers, unshielded = _react(kernel, moved, rows)
        reaction = torch.tensordot(self.gram.matrix, _spread(first, answers), dims=1)
        upper_reaction = later.T @ answers.flatten(0, 1)

        self.buffer.add_(bend.add_(reaction), alpha=-kick)
        self.upper_buffer.add_(upper_reaction, alpha=-kick)
        before = _own(self.shift)
        self.shift, self.upper = shift.sub_(reaction), upper.sub_(upper_reaction)
        self.upper_shift = torch.einsum("kcp,pk->kc", end.slopes, self.upper)
        self.exposure = self.gram.matrix.diagonal() * unshielded
        self.drift = _own(self.shift) - before - self.exposure[:, None] * stretch.pull
        self.elapsed, self.last_time = self.elapsed + stretch.length, stretch.time
        stretch.restart()

    def state_dict(self) -> dict[str, Any]:
        return {
            **{name: getattr(self, name) for name in (*_TENSORS, *_NUMBERS)},
            "gram": self.gram.matrix,
            "start": self._start and list(self._start),
            "stretch": self.stretch.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any], same_optimizer: bool) -> None:
        like = self.gram.matrix
        for name in _TENSORS:
            setattr(self, name, state[name].to(like, copy=True))
        for name in _NUMBERS:
            setattr(self, name, state[name])
        self._start = state["start"] and Expansion(*(part.to(like) for part in state["start"]))
        self.stretch.load_state_dict(state["stretch"], same_optimizer)

    def _bend(self, remainder: Tensor, spread: Tensor, late: float) -> Tensor:
        """(m, q, m): how far the other rows' remainders move the shift back in this stretch."""
        stiffness = self.gram.stiffness(remainder)
        worst = float(stiffness.max())
        self.stiffness = worst / self.stretch.time
        lead = self.stretch.length * late / 2 / max(1.0, worst * worst)
        midway = torch.add(self.shift, self.buffer, alpha=-lead)
        midway.diagonal(dim1=0, dim2=2).zero_()
        # Negative curvature would grow a tangent for ever, where a real difference levels off.
        size = torch.linalg.vecdot(*[midway.flatten(0, 1)] * 2, dim=0) / midway[..., 0].numel()
        limit = (_LINEAR_RANGE * spread).square().clamp(min=torch.finfo(spread.dtype).tiny)
        midway /= 1 + size / limit
        return torch.tensordot(self.gram.softened(late * stiffness), remainder @ midway, dims=1)


def _own(state: Tensor) -> Tensor:
    return state.diagonal(dim1=0, dim2=2).T


def _spread(first: Tensor, answers: Tensor) -> Tensor:
    """``first.mT @ answers``; a batched product is slow when its inner size is 1."""
    return first.mT * answers if first.shape[1] == 1 else first.mT @ answers


def _upper_pull(expansion: Expansion, pull: Tensor) -> Tensor:
    """(p, m): a row pulls on the later layers through the same outputs as on the first."""
    square = expansion.first @ expansion.first.mT
    ridge = 1e-4 * square.diagonal(dim1=1, dim2=2).mean() + torch.finfo(pull.dtype).tiny
    square.diagonal(dim1=1, dim2=2).add_(ridge)
    slopes = torch.linalg.solve_ex(square, expansion.first @ pull[..., None]).result
    return (expansion.upper * slopes).sum(1).T


def _react(kernel: Tensor, moved: Tensor, rows: int) -> tuple[Tensor, Tensor]:
    """Solve ``(I + kernel) answers = moved``, each column without its own row's equations.

    Returns the answers (m, C, m), and the share of each row's kernel that the rest cannot cancel.
    """
    outputs = len(kernel) // rows
    alone = kernel.diagonal().view(rows, outputs).sum(1)
    kernel.diagonal().add_(1)
    root, failed = torch.linalg.cholesky_ex(kernel)
    inverse = kernel.fill_(math.nan) if failed else torch.cholesky_inverse(root).contiguous()
    answers = (inverse @ moved).view(rows, outputs, rows)
    inverse = inverse.view(rows, outputs, rows, outputs)
    schur = torch.linalg.inv_ex(inverse.diagonal(dim1=0, dim2=2).permute(2, 0, 1)).inverse
    answers -= (inverse * (schur @ _own(answers)[..., None])[..., 0]).sum(3)
    left = schur.diagonal(dim1=1, dim2=2).sum(1) - outputs
    return answers, torch.where(alone > 1e-3, left / alone, 1.0).clamp(0, 1)


def operations(rows: int, width: int, outputs: int) -> int:
    """Roughly the multiplications in one call to ``settle``."""
    return rows**2 * (2 * rows * width + width**2 + 2 * rows * outputs**3) + rows * width**3


def footprint(rows: int, width: int, outputs: int, upper: int, itemsize: int) -> int:
    """Bytes at the peak, inside ``settle``."""
    squares = rows**2 * (7 * width + 4 * outputs**2 + 6)
    return itemsize * (squares + 8 * rows * (width**2 + (outputs + 1) * upper))
