"""Leave-one-out training for all rows at once, to first order and in long implicit steps.

The recursion finds how the other rows react to a row's pull from a model of the features. This
finds it from the rows themselves, so it allows for related rows, outliers and a few dominant
directions. Its cost grows with the cube of the row count: it is for small data only.

Row k's *tangent* is the change in the model had row k been left out. It has two parts: the *shift*
of every row's pre-activation, and the change in p parameters of the later, or *upper*, layers. Row
k's pull drives the tangent. The other rows' gradients change with it and push it back: their
*reaction* comes from the Gauss-Newton part of their Hessians, and the *bend* from the remainder.
In a tensor that holds all tangents, the last axis is k.
"""

import math
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_gen_est.algorithms.stretch import Stretch
from torch_gen_est.base.devices import send

# A stretch ends when it holds the first share of all learning rates so far, or the second share if
# the remainder is stiff. Training slows down as it goes on, so later stretches may be longer.
_LONGEST_SHARE = 0.15
_SHORTEST_SHARE = 0.05
# A stretch also ends after this many steps.
_MOST_STEPS = 64
# The last stretch's drift is extrapolated for at most this many times that stretch's time.
_LONGEST_EXTRAPOLATION = 2.0
# The remainder acts linearly on shifts up to about this share of the pre-activations' spread.
_LINEAR_RANGE = 0.3
# The ridge that keeps a row's C x C system solvable, as a share of all rows' mean diagonal.
_RIDGE = 1e-4
# If a row's block of the kernel has a smaller trace than this, rounding hides how much of it the
# other rows cancel, and they are taken to cancel nothing.
_FAINTEST_KERNEL = 1e-3

# These attributes of ``Tangents`` are saved under their own names.
_TENSORS = ("upper", "upper_buffer", "drift", "exposure", "upper_shift")
_NUMBERS = ("elapsed", "last_time", "stiffness")


class Gram:
    """The rows' inner products ``X X^T``, (m, m), with their eigenvalues and eigenvectors.

    A gradient on row k moves row i's pre-activation in proportion to ``matrix[i, k]``. So every
    shift lies in the span of the eigenvectors. If those are few, a shift is held *packed*, as its r
    components along them, which saves most of the work. Otherwise r is m, and packing does nothing.

    Attributes:
        influence: (r, m) ``matrix`` with its columns packed.
    """

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix
        values, vectors = torch.linalg.eigh(matrix.cpu().double())
        # Eigenvalues that are only rounding are dropped. The largest stays even if it is zero.
        kept = values > 10 * torch.finfo(matrix.dtype).eps * values[-1]
        kept[-1] = True
        self._values = values[kept].to(matrix)
        self._vectors = vectors[:, kept].to(matrix)
        self._packs = _packing_pays(len(matrix), len(self._values))
        self.influence = (self._vectors * self._values).T if self._packs else matrix

    def pack(self, shifts: Tensor) -> Tensor:
        """Turn shifts (m, q, m) into packed ones (r, q, m). The result may be the argument."""
        return torch.tensordot(self._vectors.T, shifts, dims=1) if self._packs else shifts

    def unpack(self, packed: Tensor) -> Tensor:
        """Undo :meth:`pack`. The result may be the argument."""
        return torch.tensordot(self._vectors, packed, dims=1) if self._packs else packed

    def own(self, packed: Tensor) -> Tensor:
        """Return each row's shift in its own tangent, (m, q), without unpacking the others."""
        if self._packs:
            return (packed * self._vectors.T[:, None]).sum(0).T.contiguous()
        return _own(packed).contiguous()

    def move_outputs(self, jacobians: Tensor, packed: Tensor) -> Tensor:
        """Return how far packed shifts move the outputs, (m C, m). The Jacobians are (m, C, q)."""
        if self._packs and jacobians.shape[1] == 1:
            return _outer(self._vectors, jacobians) @ packed.flatten(0, 1)
        return (jacobians @ self.unpack(packed)).flatten(0, 1)

    def push(self, jacobians: Tensor, forces: Tensor) -> Tensor:
        """Return the packed shifts (r, q, m) that forces on the outputs (m, C, m) bring about."""
        if self._packs and jacobians.shape[1] == 1:
            pushed = _outer(self.influence.T, jacobians).T @ forces[:, 0]
            return pushed.view(len(self.influence), -1, len(self.matrix))
        return torch.tensordot(self.influence, _backpropagate(jacobians, forces), dims=1)

    def coordinates(self, products: Tensor) -> Tensor:
        """Write new rows as combinations of the m known rows, by least squares.

        ``products`` (new rows, m) holds their inner products with the known rows. The result has
        the same shape.
        """
        scaled = products @ self._vectors / self._values
        return scaled.nan_to_num() @ self._vectors.T

    def kernel(self, jacobians: Tensor) -> Tensor:
        """Return the first layer's tangent kernel (m C, m C), from the Jacobians (m, C, q)."""
        rows, outputs, _ = jacobians.shape
        flat = jacobians.flatten(0, 1)
        kernel = flat @ flat.T
        kernel.view(rows, outputs, rows, outputs).mul_(self.matrix[:, None, :, None])
        return kernel

    def step_sizes(self, curvature: Tensor) -> Tensor:
        """Estimate how large an explicit step is along each eigenvector. Above 2 it is unstable.

        ``curvature`` (m, q, q) holds each row's curvature times the time for which it acts. The
        first term is an eigenvector's effect on itself, and the second its coupling to the rest.
        """
        own = _norm_bound(torch.tensordot(self._vectors.T.square(), curvature, dims=1))
        flat = curvature.flatten(0, 1)
        mean_square = flat.T @ flat / len(curvature)
        coupling = self.matrix.diagonal().mean() * _norm_bound(mean_square)
        return self._values * own + (self._values * coupling).sqrt()

    def softened(self, step_sizes: Tensor) -> Tensor:
        """Return ``influence`` with its eigenvalues shrunk, which caps the step sizes near 2.

        Eigenvalues with a small step size stay almost as they are.
        """
        values = self._values / (1 + (step_sizes / 2) ** 4) ** 0.25
        scaled = (self._vectors * values).T
        return scaled if self._packs else self._vectors @ scaled


class Expansion(NamedTuple):
    """Every row's loss to second order, at one point of training.

    The Hessian of a row's loss in its pre-activation is ``first.mT @ first + remainder``. The first
    term is the Gauss-Newton part.

    Attributes:
        first: (m, C, q) the Jacobian of the outputs in the pre-activation, multiplied by the square
            root of the loss's Hessian in the outputs.
        upper: (m, C, p) ``slopes``, multiplied by the same square root.
        remainder: (m, q, q) the part of the Hessian that comes from the network's own curvature.
        slopes: (m, C, p) the Jacobian of the outputs in the upper parameters. Each column is scaled
            by the square root of its parameter's learning rate over the first layer's.
        spread: () the standard deviation of the pre-activations over rows.
    """

    first: Tensor
    upper: Tensor
    remainder: Tensor
    slopes: Tensor
    spread: Tensor


class _Reaction(NamedTuple):
    """How far the Gauss-Newton part of the other rows' losses pushes the tangents back.

    Attributes:
        shift: (r, q, m) what the packed shifts lose in this stretch.
        upper: (p, m) what the changes in the upper parameters lose.
        uncancelled: (m,) the share of a row's effect on its own outputs that the others leave.
    """

    shift: Tensor
    upper: Tensor
    uncancelled: Tensor


class Tangents:
    """How training would have differed without each row.

    Call ``stretch.add`` at each optimizer step, and :meth:`settle` whenever :meth:`due` says so.
    The attributes describe the end of the last stretch that was settled.

    Attributes:
        stretch: The steps since then.
        packed: (r, q, m) :attr:`shift`, as :class:`Gram` packs it.
        own_shift: (m, q) each row's shift in its own tangent.
        buffer: (r, q, m) the momentum buffer of ``packed``. It leaves out row k's own gradients,
            whose momentum ``stretch.pull`` carries.
        upper: (p, m) the change in the upper parameters, scaled as ``Expansion.slopes`` expects.
        upper_buffer: (p, m) the momentum buffer of ``upper``.
        upper_shift: (m, C) what ``upper`` adds to the outputs of the row that is left out.
        exposure: (m,) how far a unit of new pull moves its own row, once the others have reacted.
        drift: (m, q) the part of the last stretch's change in each row's own shift that
            ``exposure`` times the pull does not explain.
        elapsed: The sum of the learning rates of all settled stretches.
        last_time: The last stretch's ``time``, or 0 before the first.
        stiffness: The remainder's largest step size in the last stretch, per unit of time.
    """

    def __init__(self, gram: Tensor, width: int) -> None:
        rows = len(gram)
        self.gram = Gram(gram)
        self.stretch = Stretch(gram.new_zeros(rows, width))
        self.packed = gram.new_zeros(len(self.gram.influence), width, rows)
        self.buffer = torch.zeros_like(self.packed)
        self.own_shift = gram.new_zeros(rows, width)
        # The sizes p and C are not known until the first stretch is settled.
        self.upper = gram.new_zeros(0, rows)
        self.upper_buffer = gram.new_zeros(0, rows)
        self.upper_shift = gram.new_zeros(rows, 1)
        self.exposure = gram.diagonal().clone()
        self.drift = gram.new_zeros(rows, width)
        self.elapsed = 0.0
        self.last_time = 0.0
        self.stiffness = 0.0
        self._start: Expansion | None = None  # The expansion at the start of the stretch, if known.

    def __len__(self) -> int:
        return len(self.gram.matrix)

    @property
    def shift(self) -> Tensor:
        """(m, q, m). ``shift[i, :, k]`` is the change in row i's pre-activation without row k."""
        return self.gram.unpack(self.packed)

    def extend(self, gram: Tensor) -> None:
        """Take in new rows, given the Gram matrix of the known rows followed by the new ones.

        A new row has not been trained on, so its own tangent is zero. The known rows' tangents
        shift it as they shift the combination of known rows that is closest to it.
        """
        known = len(self)
        more = len(gram) - known
        coordinates = self.gram.coordinates(gram[known:, :known])

        def with_new_rows(state: Tensor) -> Tensor:
            of_new_rows = torch.tensordot(coordinates, state, dims=1)
            return F.pad(torch.cat([state, of_new_rows]), (0, more))

        shift, buffer = with_new_rows(self.shift), with_new_rows(self.gram.unpack(self.buffer))
        self.gram = Gram(gram)
        self.packed, self.buffer = self.gram.pack(shift), self.gram.pack(buffer)
        self.own_shift = F.pad(self.own_shift, (0, 0, 0, more))
        self.upper = F.pad(self.upper, (0, more))
        self.upper_buffer = F.pad(self.upper_buffer, (0, more))
        self.upper_shift = F.pad(self.upper_shift, (0, 0, 0, more))
        self.drift = F.pad(self.drift, (0, 0, 0, more))
        self.exposure = torch.cat([self.exposure, gram.diagonal()[known:]])
        self.stretch.extend(more)
        self._start = None

    def due(self) -> bool:
        """Say whether the stretch is long enough to be settled."""
        stretch = self.stretch
        if not stretch.length > 0:
            return False
        share = stretch.length / (self.elapsed + stretch.length)
        if share >= _LONGEST_SHARE or stretch.steps >= _MOST_STEPS:
            return True
        expected_step_size = self.stiffness * stretch.time
        return share >= _SHORTEST_SHARE and expected_step_size >= 1

    def correction(self) -> Tensor:
        """Return what leaving each row out adds to its own pre-activation, (m, q).

        The steps that are not yet settled are allowed for by extrapolating from the last stretch.
        """
        progress = 0.0
        if self.last_time:
            progress = min(self.stretch.time / self.last_time, _LONGEST_EXTRAPOLATION)
        settled = self.own_shift.add(self.drift, alpha=progress)
        return settled.addcmul_(self.exposure[:, None], self.stretch.pull)

    def settle(self, end: Expansion) -> None:
        """Advance all tangents across the stretch in one step, and begin the next stretch.

        ``end`` is the expansion at the weights that the stretch's last step left. The step is
        implicit in the Gauss-Newton part, which keeps it stable however long it is, and explicit in
        the remainder. The reaction is taken at the state before the stretch's last optimizer step,
        so a stretch of one step is crossed just as SGD would cross it.
        """
        stretch = self.stretch
        late = 1 - 1 / stretch.steps  # This share of the stretch lies before its last step.
        mean = self._mean_expansion(end, late)
        times = send(stretch.times, self.packed.device)[:, None, None]
        if not len(self.upper):
            self.upper = end.upper.new_zeros(end.upper.shape[2], len(self))
            self.upper_buffer = torch.zeros_like(self.upper)

        # First the tangents move as if there were no reaction.
        bend = self._bend(mean.remainder * times, mean.spread, late)
        shift = stretch.coast(self.packed, self.buffer).sub_(bend)
        shift.addcmul_(self.gram.influence[:, None], stretch.pull.T.contiguous())
        upper = stretch.coast(self.upper, self.upper_buffer)
        pull, pull_buffer = stretch.fresh()
        upper += _upper_pull(mean, pull)
        self.upper_buffer += _upper_pull(mean, pull_buffer)

        # Then the other rows react. Like the bend, their reaction leaves momentum behind.
        reaction = self._react(mean, times, shift, upper, late)
        kick = stretch.kick
        self.buffer.add_(bend.add_(reaction.shift), alpha=-kick)
        self.upper_buffer.add_(reaction.upper, alpha=-kick)
        own_before = self.own_shift
        self.packed = shift.sub_(reaction.shift)
        self.own_shift = self.gram.own(self.packed)
        self.upper = upper.sub_(reaction.upper)
        self.upper_shift = torch.einsum("kcp,pk->kc", end.slopes, self.upper)

        # The correction is extrapolated from these until the next stretch is settled.
        self.exposure = self.gram.matrix.diagonal() * reaction.uncancelled
        self.drift = self.own_shift - own_before - self.exposure[:, None] * stretch.pull
        self.last_time = stretch.time

        self.elapsed += stretch.length
        stretch.restart()

    def state_dict(self) -> dict[str, Any]:
        """Return the state. It is unpacked, as another machine may find other eigenvectors."""
        return {
            "shift": self.shift,
            "buffer": self.gram.unpack(self.buffer),
            **{name: getattr(self, name) for name in (*_TENSORS, *_NUMBERS)},
            "gram": self.gram.matrix,
            "start": None if self._start is None else list(self._start),
            "stretch": self.stretch.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any], same_optimizer: bool) -> None:
        """Restore the state, into tangents that were built from ``state["gram"]``."""
        like = self.gram.matrix
        shift = state["shift"].to(like, copy=True)
        self.packed, self.own_shift = self.gram.pack(shift), _own(shift).contiguous()
        self.buffer = self.gram.pack(state["buffer"].to(like, copy=True))
        for name in _TENSORS:
            setattr(self, name, state[name].to(like, copy=True))
        for name in _NUMBERS:
            setattr(self, name, state[name])
        self._start = None
        if state["start"] is not None:
            self._start = Expansion(*(part.to(like) for part in state["start"]))
        self.stretch.load_state_dict(state["stretch"], same_optimizer)

    def _mean_expansion(self, end: Expansion, late: float) -> Expansion:
        """Interpolate the expansion that the stretch's steps met on average.

        The steps took their gradients from the start until ``late``. This also keeps ``end`` as the
        start of the next stretch.
        """
        start = end if self._start is None else self._start
        self._start = end
        parts = zip(start, end, strict=True)
        return Expansion(*(at_start.lerp(at_end, late / 2) for at_start, at_end in parts))

    def _bend(self, remainder: Tensor, spread: Tensor, late: float) -> Tensor:
        """Return how far the other rows' remainders push the packed shifts back, (r, q, m).

        ``remainder`` is already multiplied by each row's time. This also updates ``stiffness``.
        """
        step_sizes = self.gram.step_sizes(remainder)
        largest = float(step_sizes.max())
        self.stiffness = largest / self.stretch.time

        # The remainder acts on the shifts as momentum will have carried them by the middle of the
        # stretch. Where the step is large, it looks less far ahead.
        lead = self.stretch.length * late / 2 / max(1.0, largest * largest)
        midway = self.gram.unpack(torch.add(self.packed, self.buffer, alpha=-lead))
        midway.diagonal(dim1=0, dim2=2).zero_()  # A row that is left out exerts no force.
        bend = torch.tensordot(self.gram.softened(late * step_sizes), remainder @ midway, dims=1)

        # Negative curvature would grow a tangent for ever, where a real difference between two runs
        # levels off. So the force fades once a tangent leaves the linear range.
        mean_square = midway.square_().mean((0, 1))
        limit = (_LINEAR_RANGE * spread).square().clamp(min=torch.finfo(spread.dtype).tiny)
        return bend.div_(1 + mean_square / limit)

    def _react(
        self, mean: Expansion, times: Tensor, shift: Tensor, upper: Tensor, late: float
    ) -> _Reaction:
        """Find the other rows' reaction, by an implicit step in the space of their outputs.

        ``shift`` and ``upper`` are where the stretch would leave the tangents with no reaction. A
        row reacts to how far its outputs have moved at ``late``, and the reactions themselves take
        back a part of that movement. That gives one linear system, in the tangent kernel.
        """
        first_jacobian = mean.first * times.sqrt()
        upper_jacobian = (mean.upper * times.sqrt()).flatten(0, 1)
        moved = self.gram.move_outputs(first_jacobian, shift.lerp(self.packed, 1 - late))
        moved.addmm_(upper_jacobian, upper.lerp(self.upper, 1 - late))
        kernel = self.gram.kernel(first_jacobian).addmm_(upper_jacobian, upper_jacobian.T)
        answers, uncancelled = _solve_without_each_row(kernel.mul_(late), moved, len(self))
        return _Reaction(
            shift=self.gram.push(first_jacobian, answers),
            upper=upper_jacobian.T @ answers.flatten(0, 1),
            uncancelled=uncancelled,
        )


def _norm_bound(symmetric: Tensor) -> Tensor:
    """Bound the spectral norm from above, cheaply. Diagonal and rank-one matrices attain it."""
    return torch.minimum(symmetric.abs().sum(-1).amax(-1), torch.linalg.matrix_norm(symmetric))


def _own(state: Tensor) -> Tensor:
    """Return each row's entries in its own tangent: row k of the result is ``state[k, :, k]``."""
    return state.diagonal(dim1=0, dim2=2).T


def _outer(columns: Tensor, jacobians: Tensor) -> Tensor:
    """Return each row's products of ``columns`` (m, r) and ``jacobians`` (m, 1, q), as (m, r q).

    With one output, a product with this does the work of unpacking without its large tensor.
    """
    return (columns.contiguous()[..., None] * jacobians.contiguous()).flatten(1)


def _backpropagate(jacobian: Tensor, answers: Tensor) -> Tensor:
    """Turn forces on the outputs (m, C, m) into forces on the pre-activations (m, q, m)."""
    if jacobian.shape[1] == 1:  # A batched product is slow when its inner size is 1.
        return jacobian.mT * answers
    return jacobian.mT @ answers


def _upper_pull(expansion: Expansion, pull: Tensor) -> Tensor:
    """Return each row's pull on the upper parameters (p, m), from its pull (m, q) on the first.

    Both come from one gradient in the row's outputs. That gradient is recovered from ``pull`` by
    least squares, so the upper layers' own gradients need not be watched row by row.
    """
    square = expansion.first @ expansion.first.mT
    diagonal = square.diagonal(dim1=1, dim2=2)
    diagonal.add_(_RIDGE * diagonal.mean() + torch.finfo(pull.dtype).tiny)
    output_pull = torch.linalg.solve_ex(square, expansion.first @ pull[..., None]).result
    return (expansion.upper * output_pull).sum(1).T


def _solve_without_each_row(kernel: Tensor, moved: Tensor, rows: int) -> tuple[Tensor, Tensor]:
    """Solve ``(I + kernel) answers = moved``, leaving row k's equations out of column k.

    One inverse serves all m systems. ``kernel`` (m C, m C) is overwritten; ``moved`` is (m C, m).

    Returns:
        The answers (m, C, m), and for each row the share of its own block of the kernel that the
        other rows cannot cancel (m,). The answers are NaN if the kernel cannot be factorised.
    """
    outputs = len(kernel) // rows
    own_trace = kernel.diagonal().view(rows, outputs).sum(1)
    kernel.diagonal().add_(1)
    root, failed = torch.linalg.cholesky_ex(kernel)
    inverse = kernel.fill_(math.nan) if failed else torch.cholesky_inverse(root).contiguous()
    answers = (inverse @ moved).view(rows, outputs, rows)

    # Column k loses the combination of row k's columns of the inverse that makes row k's own answer
    # zero. What remains solves the other rows' equations without row k.
    inverse = inverse.view(rows, outputs, rows, outputs)
    own_blocks = inverse.diagonal(dim1=0, dim2=2).permute(2, 0, 1)
    schur = torch.linalg.inv_ex(own_blocks).inverse
    combination = (schur @ _own(answers)[..., None])[..., 0]
    answers -= (inverse * combination).sum(3)

    # A row's Schur complement is the identity plus what the others leave of its block.
    trace_left = schur.diagonal(dim1=1, dim2=2).sum(1) - outputs
    uncancelled = torch.where(own_trace > _FAINTEST_KERNEL, trace_left / own_trace, 1.0)
    return answers, uncancelled.clamp(0, 1)


def _packing_pays(rows: int, rank: int) -> bool:
    """Whether to pack shifts, which takes four products of the rank's size for two of the rows'."""
    return 2 * rank <= rows


def operations(rows: int, features: int, width: int, outputs: int) -> int:
    """Count roughly the multiplications in one call of :meth:`Tangents.settle`."""
    rank = features + 1  # The bias acts as one more feature.
    products = 4 * rank if _packing_pays(rows, rank) else 2 * rows
    return rows**2 * (products * width + width**2 + 2 * rows * outputs**3) + rows * width**3


def tangents_footprint(rows: int, width: int, outputs: int, upper: int, itemsize: int) -> int:
    """Estimate the bytes in use at the peak, inside :meth:`Tangents.settle`. ``upper`` is p."""
    shifts_and_kernels = rows**2 * (7 * width + 4 * outputs**2 + 6)
    expansions = 8 * rows * (width**2 + (outputs + 1) * upper)
    return itemsize * (shifts_and_kernels + expansions)
