"""Steps 4 and 6 of Algorithm 1, as a recursion with no matrix inverse.

With one step per block, every row tracked and one unit variance level, this is the algorithm
exactly. With a bounded number of blocks its cost per step is constant.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torch_gen_est.algorithms.sgd_rule import Rule
from torch_gen_est.algorithms.spectrum import Spectrum
from torch_gen_est.base.devices import add_rows, as_index, select

SLOTS_AT_A_TIME = 6
_SMALLEST_UNIT = 1e-12


class Block(NamedTuple):
    """The steps ``start <= t < end``, held in a slot of the state. ``weight`` sums their units."""

    slot: int
    start: int
    end: int
    weight: float

    @property
    def steps(self) -> int:
        return self.end - self.start


def pair_to_merge(blocks: list[Block], steps_done: int) -> int:
    """The ``i`` for which blocks ``i`` and ``i + 1`` lose least by merging.

    A block may be long in proportion to its distance from now, or from the start of training:
    the response changes fastest in the newest steps, and the gradients in the earliest.
    """

    def coarseness(index: int) -> float:
        start, end = blocks[index].start, blocks[index + 1].end
        return (end - start) / min(steps_done - end + 1, 4 * (start + 2))

    return min(range(len(blocks) - 1), key=coarseness)


class _Slot(NamedTuple):
    """Views of one block's part of the state. Taking them anew would cost more than using them."""

    pull: Tensor
    reaction_row: Tensor
    reaction_column: Tensor
    past_row: Tensor
    past_column: Tensor
    response: Tensor


class _Tracked(NamedTuple):
    """The t tracked rows that a step moves; ``rows`` is None if that is all of them.

    Attributes:
        curvature: (t, q, q) their L.
        scaled: (t, q, q) their -c L.
        weights: (t,) their c, times how many rows each stands for.
    """

    rows: Tensor | None
    curvature: Tensor
    scaled: Tensor
    weights: Tensor


class Recursion:
    """How the first layer's weights respond to each past block of pre-gradients.

    With S slots for blocks, width q, D = S q, J variance levels, m rows and r tracked rows. One
    more level, the last, has no variance: its response is the *free* one, which no curvature damps.

    Attributes:
        pull: G, (m, D). Per block, the sum of ``unit * g_k``.
        response: rho, (J + 1, q, D). How today's weights answer a unit of ``pull`` in each block.
        past_response: P, (J + 1, D, D). Block row b is the mean ``response`` during block b.
        reaction: Y, (r, D, D). Block row b is how the row's own ``pull`` in block b answers.
        buffer: The momentum buffer of ``response``.
        tracked: What :meth:`set_curvature` was last given, unless the state was resized since.
    """

    def __init__(self, spectrum: Spectrum, width: int, like: Tensor) -> None:
        self.spectrum = spectrum
        self.width = width
        self.blocks: list[Block] = []
        self._levels = like.new_tensor([*spectrum.levels, 0.0])[:, None, None]
        self._variances = like.new_tensor([*spectrum.counts, 0.0]) * self._levels.flatten()
        self._identity = torch.eye(width).to(like)
        self.pull = like.new_zeros(0, 0)
        self.response = like.new_zeros(len(self._levels), width, 0)
        self.past_response = like.new_zeros(len(self._levels), 0, 0)
        self.reaction = like.new_zeros(0, 0, 0)
        self.buffer: Tensor | None = None
        self.tracked: _Tracked | None = None
        self._slots: list[_Slot] = []

    @property
    def steps(self) -> int:
        return self.blocks[-1].end if self.blocks else 0

    @property
    def slots(self) -> int:
        return len(self._slots)

    def resize(self, rows: int, tracked: int, slots: int) -> None:
        """Make room. New rows have had no gradient so far, which is what zeros say."""
        more = (slots - self.slots) * self.width
        if more or rows > len(self.pull):
            self.pull = F.pad(self.pull, (0, more, 0, rows - len(self.pull)))
        if more or tracked > len(self.reaction):
            self.reaction = F.pad(
                self.reaction, (0, more, 0, more, 0, tracked - len(self.reaction))
            )
        if more:
            self.response = F.pad(self.response, (0, more))
            self.past_response = F.pad(self.past_response, (0, more, 0, more))
            if self.buffer is not None:
                self.buffer = F.pad(self.buffer, (0, more))
        self._take_views()

    def set_curvature(self, tracked: Tensor, curvature: Tensor, scales: Tensor) -> None:
        """Say what the coming steps meet.

        Args:
            tracked: (t,) which tracked rows are in the step, on the CPU; they may repeat.
            curvature: (t, q, q) their L.
            scales: (r,) every tracked row's c.
        """
        rows, count = None, len(self.reaction)
        sampling = len(self.pull) / max(count, 1)
        if 2 * len(tracked) <= count:  # So few that gathering their Y is cheaper.
            rows, tracked = tracked.unique(return_inverse=True)
            scales, count, rows = select(scales, rows), len(rows), as_index(rows, scales.device)
        summed = add_rows(curvature.new_zeros(count, *curvature.shape[1:]), tracked, curvature)
        self.tracked = _Tracked(rows, summed, summed * -scales[:, None, None], sampling * scales)

    def advance(self, rule: Rule, ids: Tensor, pre_gradient: Tensor) -> None:
        """Follow one optimizer step, merging two blocks first if every slot is in use.

        Args:
            ids: (b,) the rows in the step, on the CPU; they may repeat.
            pre_gradient: (b, q) their g.
        """
        assert self.tracked is not None
        rows, curvature, scaled, weights = self.tracked
        index = self._merge() if len(self.blocks) == self.slots else len(self.blocks)
        unit = max(rule.lr, _SMALLEST_UNIT)  # Any positive number will do, until blocks merge.
        self.blocks.append(Block(index, self.steps, self.steps + 1, unit))
        slot, new = self._slots[index], (2, index * self.width, self.width)
        add_rows(slot.pull, ids, pre_gradient, alpha=unit)
        slot.past_row.copy_(self.response)

        # a_k = L_k (E - c_k R Y_k), for the tracked rows in this step.
        reaction = self.reaction if rows is None else self.reaction[rows]
        answer = torch.bmm(scaled @ self._total_response(), reaction)
        answer.narrow(*new).add_(curvature)
        if rows is None:
            slot.reaction_row.add_(answer, alpha=unit)
        else:
            slot.reaction_row[rows] = unit * answer
        feedback = (weights @ answer.flatten(1)).view(self.width, -1)  # The paper's -tau/lr.

        # The response obeys the optimizer's own rule, as the weights do.
        gradient = torch.bmm(self._levels * feedback, self.past_response)
        gradient.narrow(*new).sub_(self._identity, alpha=1 / unit)
        direction, self.buffer = rule.direction(self.response, gradient, self.buffer)
        self.response.sub_(direction, alpha=rule.lr)

    def correction(self) -> Tensor:
        """(m, q): what undoes each row's pull on its own pre-activation, before its scale c."""
        return F.linear(self.pull, self._total_response())

    def gain(self) -> float:
        """The response over the free one. Curvature damps it, so far above 1 means a blow-up."""
        sizes = np.abs(self.response.numpy(force=True)).max(1)
        *damped, free = sizes.reshape(-1, self.slots, self.width).max(2).tolist()
        largest = list(map(max, zip(*damped, strict=True)))
        actual = sum(largest[block.slot] * block.weight for block in self.blocks)
        undamped = sum(free[block.slot] * block.weight for block in self.blocks)
        return actual / undamped if undamped else 0.0

    def state_dict(self) -> dict[str, Any]:
        """Each block of the free response is a multiple of the identity, saved as one number."""
        buffer = self.buffer
        return {
            "pull": self.pull,
            "response": self.response[:-1],
            "past_response": self.past_response[:-1],
            "reaction": self.reaction,
            "free_response": self.response[-1, 0, :: self.width],
            "buffer": buffer if buffer is None else buffer[:-1],
            "free_buffer": buffer if buffer is None else buffer[-1, 0, :: self.width],
            "blocks": [list(block) for block in self.blocks],
        }

    def load_state_dict(self, state: dict[str, Any], same_optimizer: bool) -> None:
        def read(name: str) -> Tensor:
            return state[name].to(self._identity, copy=True)

        def with_free(name: str) -> Tensor:
            free = torch.kron(read(f"free_{name}")[None], self._identity)
            return torch.cat([read(name), free[None]])

        self.pull, self.reaction = read("pull"), read("reaction")
        self.past_response = F.pad(read("past_response"), (0, 0, 0, 0, 0, 1))
        self.response = with_free("response")
        if same_optimizer and state["buffer"] is not None:
            self.buffer = with_free("buffer")
        self.blocks = [Block(*block) for block in state["blocks"]]
        self._take_views()

    def _take_views(self) -> None:
        parts = (
            (self.pull, 1),
            *((square, side) for square in (self.reaction, self.past_response) for side in (1, 2)),
            (self.response, 2),
        )
        views = (tensor.split(self.width, dimension) for tensor, dimension in parts)
        self._slots, self.tracked = [_Slot(*slot) for slot in zip(*views, strict=True)], None

    def _total_response(self) -> Tensor:
        return (self._variances @ self.response.flatten(1)).view(self.width, -1)

    def _merge(self) -> int:
        """Merge two neighbouring blocks. Returns the slot that this frees, zeroed."""
        index = pair_to_merge(self.blocks, self.steps)
        first, second = self.blocks[index : index + 2]
        weight = first.weight + second.weight
        self.blocks[index : index + 2] = [Block(first.slot, first.start, second.end, weight)]
        kept, freed = self._slots[first.slot], self._slots[second.slot]
        by_steps, by_weight = second.steps / (first.steps + second.steps), second.weight / weight
        _move(freed.pull, kept.pull)
        _move(freed.reaction_row, kept.reaction_row)
        _move(freed.reaction_column, kept.reaction_column)
        _move(freed.past_row, kept.past_row, by_steps)
        _move(freed.past_column, kept.past_column, by_weight)
        _move(freed.response, kept.response, by_weight)
        if self.buffer is not None:
            columns = self.buffer.split(self.width, 2)
            _move(columns[second.slot], columns[first.slot], by_weight)
        return second.slot


def _move(source: Tensor, target: Tensor, share: float | None = None) -> None:
    """Add ``source`` to ``target``, or average the two with ``share`` on it. Then zero it."""
    if share is None:
        target.add_(source)
    else:
        target.lerp_(source, share)
    source.zero_()


def footprint(rows: int, tracked: int, slots: int, width: int, itemsize: int) -> int:
    """Bytes at the peak, when the state is copied to grow it."""
    size = slots * width
    return 2 * itemsize * (rows * size + (tracked + 7) * size**2)
