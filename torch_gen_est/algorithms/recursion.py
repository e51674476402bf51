"""Steps 4 and 6 of Algorithm 1 (Han and Imaizumi), as a recursion with no matrix inverse.

Training pulls each row's pre-activation towards fitting that row, and the other rows react and
cancel a part of the pull. The recursion follows how much of each past pull is left in the weights.

Past steps are grouped into *blocks*, and curvature is read on a sample of *tracked* rows. With one
step per block, every row tracked and one unit variance level, this is the algorithm exactly, which
``exact.py`` computes in less memory. With a bounded number of blocks its cost per step is constant.

Nearly all of that cost is in finding how the rows react. A *stride* is a run of steps that share
one block, and for which the reaction is found only once, at the first step.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torch_gen_est.algorithms.sgd_rule import Rule
from torch_gen_est.algorithms.spectrum import MOST_LEVELS, Spectrum
from torch_gen_est.base.devices import add_rows, as_index, select

# A state that never merges its blocks grows by this many slots, as growing copies all of it.
SLOTS_AT_A_TIME = 6
# A step's unit is a divisor, so a step at a learning rate of zero gets this one.
_SMALLEST_UNIT = 1e-12


class Block(NamedTuple):
    """The steps ``start <= t < end``, which share one slot of the state.

    A step's pre-gradients are stored multiplied by its *unit*, which is its learning rate. Any
    positive unit would give the same result until blocks merge, where it weights the average.
    ``units`` is the sum of the steps' units.
    """

    slot: int
    start: int
    end: int
    units: float

    @property
    def steps(self) -> int:
        return self.end - self.start


def pair_to_merge(blocks: list[Block], steps_done: int) -> int:
    """Return the ``i`` for which blocks ``i`` and ``i + 1`` lose least by merging.

    A block may be long in proportion to its distance from the newest step, or from the start of
    training: the response changes fastest in the newest steps, and the gradients in the earliest.
    """

    def coarseness(index: int) -> float:
        start, end = blocks[index].start, blocks[index + 1].end
        return (end - start) / min(steps_done - end + 1, 4 * (start + 2))

    return min(range(len(blocks) - 1), key=coarseness)


class _Slot(NamedTuple):
    """Views of one block's part of the state, kept because taking them costs more than using them.

    ``past_row`` and ``past_column`` are the block's row and column of ``past_response``.
    """

    pull: Tensor
    reaction_row: Tensor
    reaction_column: Tensor
    past_row: Tensor
    past_column: Tensor
    response: Tensor


class _Tracked(NamedTuple):
    """The curvature of the t tracked rows that a step works on.

    Attributes:
        rows: (t,) their places among the tracked rows, or None if the step works on all of them.
        curvature: (t, q, q) their L, which is zero for a row that is not in the step.
        scaled: (t, q, q) their -c L.
        weights: (t,) their c, times the number of training rows that each stands for.
    """

    rows: Tensor | None
    curvature: Tensor
    scaled: Tensor
    weights: Tensor


class _Stride(NamedTuple):
    """What the later steps of a stride take over from its first.

    The rows' reaction adds ``memory + damping @ response`` to the response's gradient.

    Attributes:
        memory: (J + 1, q, D) their reaction to what the response was in earlier blocks.
        damping: (J + 1, q, q) their reaction to the response as it stands.
        unit: The first step's unit, to which the block's row of Y is scaled until the stride ends.
    """

    memory: Tensor
    damping: Tensor
    unit: float


class Recursion:
    """How the first layer's weights respond to each past block of pre-gradients.

    Call :meth:`resize` to make room, :meth:`set_curvature` whenever the curvature or the size has
    changed, and :meth:`advance` at each optimizer step, or :meth:`coast` at one that is to join the
    last step's stride. :meth:`correction` gives the result, after any step.

    There are S slots for blocks, D = S q, J variance levels and r tracked rows. Slots are in no
    order, so that a merge moves no other block. One more level, the last, has no variance: its
    response is the *free* one, which no curvature damps.

    Attributes:
        blocks: The blocks, from the oldest to the newest.
        pull: G, (m, D). Per block, the sum of ``unit * g_k``.
        response: rho, (J + 1, q, D). How the current weights answer ``pull`` in each block.
        past_response: P, (J + 1, D, D). Block row b is the mean ``response`` during block b.
        reaction: Y, (r, D, D). Block row b is how a tracked row's own ``pull`` in block b answers.
        buffer: The momentum buffer of ``response``, or None until a step has had momentum.
        tracked: What :meth:`set_curvature` was last given, or None after a resize or a load.
    """

    def __init__(self, spectrum: Spectrum, width: int, like: Tensor) -> None:
        """Start with no rows and no slots, in the dtype and on the device of ``like``."""
        self.spectrum = spectrum
        self.width = width
        self.blocks: list[Block] = []
        self._levels = like.new_tensor([*spectrum.levels, 0.0])[:, None, None]
        # This is the variance of all the directions at each level together.
        self._variances = like.new_tensor([*spectrum.counts, 0.0]) * self._levels.flatten()
        self._identity = torch.eye(width).to(like)
        self.pull = like.new_zeros(0, 0)
        self.response = like.new_zeros(len(self._levels), width, 0)
        self.past_response = like.new_zeros(len(self._levels), 0, 0)
        self.reaction = like.new_zeros(0, 0, 0)
        self.buffer: Tensor | None = None
        self.tracked: _Tracked | None = None
        self._slots: list[_Slot] = []
        self._stride: _Stride | None = None
        self._tau: Tensor | None = None  # (q, D), from the last stride's first step.

    @property
    def steps(self) -> int:
        """The number of optimizer steps followed so far."""
        return self.blocks[-1].end if self.blocks else 0

    @property
    def slots(self) -> int:
        """The number of blocks that the state has room for."""
        return len(self._slots)

    def resize(self, rows: int, tracked: int, slots: int) -> None:
        """Grow the state to these sizes. New rows get zeros, as they have had no gradient."""
        more_rows = rows - len(self.pull)
        more_tracked = tracked - len(self.reaction)
        more_columns = (slots - self.slots) * self.width
        square_padding = (0, more_columns, 0, more_columns)
        if more_columns or more_rows > 0:
            self.pull = F.pad(self.pull, (0, more_columns, 0, more_rows))
        if more_columns or more_tracked > 0:
            self.reaction = F.pad(self.reaction, (*square_padding, 0, more_tracked))
        if more_columns:
            self.response = F.pad(self.response, (0, more_columns))
            self.past_response = F.pad(self.past_response, square_padding)
            if self.buffer is not None:
                self.buffer = F.pad(self.buffer, (0, more_columns))
            if self._stride is not None:
                memory = F.pad(self._stride.memory, (0, more_columns))
                self._stride = self._stride._replace(memory=memory)
        self._take_views()
        self.tracked = None

    def set_curvature(self, tracked: Tensor, curvature: Tensor, scales: Tensor) -> None:
        """Set the curvature that :meth:`advance` uses until this is called again.

        Args:
            tracked: (t,) which tracked rows are in the step, on the CPU; they may repeat.
            curvature: (t, q, q) their L.
            scales: (r,) every tracked row's c.
        """
        count = len(self.reaction)
        rows_per_tracked = len(self.pull) / max(count, 1)
        rows = None
        # With at most half of the rows in the step, gathering their Y is cheaper than using all.
        if 2 * len(tracked) <= count:
            distinct, tracked = tracked.unique(return_inverse=True)
            count = len(distinct)
            scales = select(scales, distinct)
            rows = as_index(distinct, scales.device)
        summed = add_rows(curvature.new_zeros(count, *curvature.shape[1:]), tracked, curvature)
        self.tracked = _Tracked(
            rows=rows,
            curvature=summed,
            scaled=summed * -scales[:, None, None],
            weights=rows_per_tracked * scales,
        )

    def advance(self, rule: Rule, ids: Tensor, pre_gradient: Tensor) -> None:
        """Follow the first step of a stride, merging two blocks first if every slot is in use.

        Args:
            ids: (b,) the rows in the step, on the CPU; they may repeat.
            pre_gradient: (b, q) their g.
        """
        self._end_stride()

        # The step becomes a block of its own.
        index = len(self.blocks)
        if index == self.slots:
            index = self._merge(carry=rule.steady_rate * rule.momentum)
        unit = max(rule.lr, _SMALLEST_UNIT)
        self.blocks.append(Block(slot=index, start=self.steps, end=self.steps + 1, units=unit))
        slot = self._slots[index]
        first_column = index * self.width
        add_rows(slot.pull, ids, pre_gradient, alpha=unit)

        feedback = self._feedback(index, unit)
        self._tau = feedback * -rule.lr

        # At level j the reaction is level_j * feedback @ P_j. The new block's row of P, which is
        # still zero, is the response itself, and so its term can follow every step of the stride.
        by_level = self._levels * feedback
        self._stride = _Stride(
            memory=torch.bmm(by_level, self.past_response),
            damping=by_level.narrow(2, first_column, self.width).contiguous(),
            unit=unit,
        )
        slot.past_row.copy_(self.response)
        self._move_response(rule)

    def coast(self, rule: Rule, ids: Tensor, pre_gradient: Tensor) -> None:
        """Follow a later step of a stride, in which the rows answer as they did in the first.

        The arguments are those of :meth:`advance`. Their answer does not adjust, so a
        stride is unstable once its summed rate times the curvature passes 2.
        """
        before = self.blocks[-1]
        unit = max(rule.lr, _SMALLEST_UNIT)
        block = Block(before.slot, before.start, before.end + 1, before.units + unit)
        self.blocks[-1] = block
        slot = self._slots[block.slot]
        add_rows(slot.pull, ids, pre_gradient, alpha=unit)

        # The block's response is the average by units over its steps, as it is after a merge.
        earlier_share = before.units / block.units
        slot.response.mul_(earlier_share)
        slot.past_column.mul_(earlier_share)
        if self.buffer is not None:
            self.buffer.narrow(2, block.slot * self.width, self.width).mul_(earlier_share)
        slot.past_row.lerp_(self.response, 1 - earlier_share)
        self._move_response(rule)

    def correction(self) -> Tensor:
        """Return what undoes each row's pull on its own pre-activation, (m, q).

        The caller multiplies each row by its scale c.
        """
        return F.linear(self.pull, self._total_response())

    def rho(self) -> Tensor:
        """Return the paper's rho for each block, (blocks, q, q): the levels' mean, by variance."""
        return self._by_block(self._total_response() / self._variances.sum())

    def tau(self) -> Tensor | None:
        """Return the paper's tau for each block, or None if no step has been seen to give it."""
        return None if self._tau is None else self._by_block(self._tau)

    def spans(self) -> list[list[int]]:
        """Return the start and the end of each block."""
        return [[block.start, block.end] for block in self.blocks]

    def gain(self) -> float:
        """Return the size of the response over that of the free response.

        Curvature damps the response, so a gain far above 1 means that the recursion has blown up.
        A block's size is its largest entry at any level, and blocks count by their units.
        """
        by_column = np.abs(self.response.numpy(force=True)).max(1)
        by_slot = by_column.reshape(-1, self.slots, self.width).max(2).tolist()
        free = by_slot[-1]
        damped = [max(levels) for levels in zip(*by_slot[:-1], strict=True)]
        damped_size = sum(damped[block.slot] * block.units for block in self.blocks)
        free_size = sum(free[block.slot] * block.units for block in self.blocks)
        return damped_size / free_size if free_size else 0.0

    def state_dict(self) -> dict[str, Any]:
        """Return the state, with the free level in short form.

        Each block of the free response, and of its buffer, is a multiple of the identity and is
        saved as one number. The free level's past is left out, as it is only multiplied by zero.
        """
        buffer = self.buffer
        return {
            "stride": None if self._stride is None else list(self._stride),
            "tau": self._tau,
            "pull": self.pull,
            "response": self.response[:-1],
            "past_response": self.past_response[:-1],
            "reaction": self.reaction,
            "free_response": self.response[-1, 0, :: self.width],
            "buffer": None if buffer is None else buffer[:-1],
            "free_buffer": None if buffer is None else buffer[-1, 0, :: self.width],
            "blocks": [list(block) for block in self.blocks],
        }

    def load_state_dict(self, state: dict[str, Any], same_optimizer: bool) -> None:
        """Restore the state. A new optimizer starts without momentum, so the response does too."""

        def read(name: str) -> Tensor:
            return state[name].to(self._identity, copy=True)

        def with_free_level(name: str) -> Tensor:
            free = torch.kron(read(f"free_{name}")[None], self._identity)
            return torch.cat([read(name), free[None]])

        self.pull = read("pull")
        self.reaction = read("reaction")
        self.past_response = F.pad(read("past_response"), (0, 0, 0, 0, 0, 1))
        self.response = with_free_level("response")
        if same_optimizer and state["buffer"] is not None:
            self.buffer = with_free_level("buffer")
        self.blocks = [Block(*block) for block in state["blocks"]]
        self._tau = None if state.get("tau") is None else read("tau")
        if state.get("stride") is not None:
            memory, damping, unit = state["stride"]
            self._stride = _Stride(memory.to(self._identity), damping.to(self._identity), unit)
        self._take_views()
        self.tracked = None

    def _feedback(self, index: int, unit: float) -> Tensor:
        """Return the paper's -tau / lr, (q, D), for the step that has the slot ``index``.

        It is the sum of c_k a_k over all rows, where a row's gradient answers with
        a_k = L_k (E - c_k R Y_k). Here R is the total response, and E (q, D) is the identity in the
        slot's columns and zero elsewhere.
        """
        assert self.tracked is not None
        rows, curvature, scaled, weights = self.tracked
        reaction = self.reaction if rows is None else self.reaction[rows]
        answer = torch.bmm(scaled @ self._total_response(), reaction)
        answer.narrow(2, index * self.width, self.width).add_(curvature)
        if rows is None:
            self._slots[index].reaction_row.add_(answer, alpha=unit)
        else:
            self._slots[index].reaction_row[rows] = unit * answer
        return (weights @ answer.flatten(1)).view(self.width, -1)

    def _move_response(self, rule: Rule) -> None:
        """Take the response through one step. It obeys the optimizer's rule, as the weights do.

        Its gradient is the rows' reaction, less ``E / units`` for the newest block's own pull.
        """
        assert self._stride is not None
        block = self.blocks[-1]
        gradient = torch.baddbmm(self._stride.memory, self._stride.damping, self.response)
        own_columns = gradient.narrow(2, block.slot * self.width, self.width)
        own_columns.sub_(self._identity, alpha=1 / block.units)
        direction, self.buffer = rule.direction(self.response, gradient, self.buffer)
        self.response.sub_(direction, alpha=rule.lr)

    def _end_stride(self) -> None:
        """Count the tracked rows' answer for all of the stride's steps, and not just its first."""
        if self._stride is not None and self.blocks[-1].steps > 1:
            block = self.blocks[-1]
            self._slots[block.slot].reaction_row.mul_(block.units / self._stride.unit)

    def _take_views(self) -> None:
        """Cut the state into slots. This must follow whenever one of its tensors is replaced."""
        views = zip(
            self.pull.split(self.width, dim=1),
            self.reaction.split(self.width, dim=1),
            self.reaction.split(self.width, dim=2),
            self.past_response.split(self.width, dim=1),
            self.past_response.split(self.width, dim=2),
            self.response.split(self.width, dim=2),
            strict=True,
        )
        self._slots = [_Slot(*of_slot) for of_slot in views]

    def _by_block(self, by_slot: Tensor) -> Tensor:
        """Cut a matrix (q, D) into those of the blocks, from the oldest to the newest."""
        order = torch.tensor([block.slot for block in self.blocks], dtype=torch.int64, device="cpu")
        return select(by_slot.view(self.width, -1, self.width).transpose(0, 1), order)

    def _total_response(self) -> Tensor:
        """Return R (q, D): the sum of the levels' responses, each times its total variance."""
        return (self._variances @ self.response.flatten(1)).view(self.width, -1)

    def _merge(self, carry: float = 0.0) -> int:
        """Merge two neighbouring blocks, and return the slot that this frees, zeroed.

        Pulls and reactions are sums over a block's steps, so they add. Responses are per unit of
        pull, so they are averaged by units. So are the rows of P, as a step acts by its rate.

        Under momentum a step also acts by the rates that follow it, even if its own was zero. So
        the two pulls are first put on one scale, by how far the free response carries each.

        Args:
            carry: How much further a momentum buffer of 1 will move a weight.
        """
        index = pair_to_merge(self.blocks, self.steps)
        first, second = self.blocks[index : index + 2]
        merged = Block(first.slot, first.start, second.end, first.units + second.units)
        self.blocks[index : index + 2] = [merged]

        kept, freed = self._slots[first.slot], self._slots[second.slot]
        by_units = second.units / merged.units
        by_effect: Any = by_units
        if self.buffer is not None and carry:
            free = (self.response[-1, 0] - carry * self.buffer[-1, 0])[:: self.width]
            effects = torch.stack([free[first.slot], free[second.slot]]).abs() + _SMALLEST_UNIT
            effects = effects / ((1 - by_units) * effects[0] + by_units * effects[1])
            for slot, effect in zip((kept, freed), effects, strict=True):
                slot.pull.mul_(effect)
                slot.reaction_row.mul_(effect)
            by_effect = by_units * effects[1]
        _add_into(kept.pull, freed.pull)
        _add_into(kept.reaction_row, freed.reaction_row)
        _add_into(kept.reaction_column, freed.reaction_column)
        _average_into(kept.past_row, freed.past_row, by_effect)
        _average_into(kept.past_column, freed.past_column, by_units)
        _average_into(kept.response, freed.response, by_units)
        if self.buffer is not None:
            columns = self.buffer.split(self.width, dim=2)
            _average_into(columns[first.slot], columns[second.slot], by_units)
        return second.slot


def _add_into(kept: Tensor, freed: Tensor) -> None:
    """Add ``freed`` to ``kept``, and zero it."""
    kept.add_(freed)
    freed.zero_()


def _average_into(kept: Tensor, freed: Tensor, share: float) -> None:
    """Make ``kept`` the average of the two, with ``share`` on ``freed``, and zero ``freed``."""
    kept.lerp_(freed, share)
    freed.zero_()


def unmerged_slots(steps: int) -> int:
    """Return how many slots a state needs in order to take one more step without a merge."""
    return (steps // SLOTS_AT_A_TIME + 1) * SLOTS_AT_A_TIME


def recursion_footprint(rows: int, tracked: int, slots: int, width: int, itemsize: int) -> int:
    """Estimate the bytes in use at the peak, when the state is held twice in order to grow it."""
    columns = slots * width
    squares = tracked + MOST_LEVELS + 1  # There is a Y for each tracked row and a P for each level.
    return 2 * itemsize * (rows * columns + squares * columns**2)
