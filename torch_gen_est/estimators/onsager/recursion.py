"""Steps 4 and 6 of Algorithm 1, as a recursion with no matrix inverse.

With one step per block, every row tracked and one unit variance level, this is the algorithm
exactly. With a bounded number of blocks its cost per step is constant.
"""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_gen_est.estimators.onsager.blocks import Block, pair_to_merge
from torch_gen_est.estimators.onsager.sgd import Rule
from torch_gen_est.estimators.onsager.spectrum import Spectrum

SLOTS_AT_A_TIME = 6
_SMALLEST_UNIT = 1e-12
_TENSORS = ("pull", "response", "past_response", "reaction", "free_response")


class Recursion:
    """How the first layer's weights respond to each past block of pre-gradients.

    With S slots for blocks, width q, D = S q, J variance levels, m rows and r tracked rows:

    Attributes:
        pull: G, (m, D). Per block, the sum of ``unit * g_k``.
        response: rho, (J, q, D). How today's weights answer a unit of ``pull`` in each block.
        past_response: P, (J, D, D). Block row b is the mean ``response`` during block b.
        reaction: Y, (r, D, D). Block row b is how the row's own ``pull`` in block b answers.
        free_response: (S,). What ``response`` would be with no curvature.
    """

    def __init__(self, spectrum: Spectrum, width: int, like: Tensor) -> None:
        self.spectrum = spectrum
        self.width = width
        self.blocks: list[Block] = []
        self._levels = like.new_tensor(spectrum.levels)[:, None, None]
        self._variances = like.new_tensor(spectrum.counts) * self._levels.flatten()
        self._identity = torch.eye(width).to(like)
        levels = len(spectrum.levels)
        self.pull = like.new_zeros(0, 0)
        self.response = like.new_zeros(levels, width, 0)
        self.past_response = like.new_zeros(levels, 0, 0)
        self.reaction = like.new_zeros(0, 0, 0)
        self.free_response = like.new_zeros(0)
        self.buffer: Tensor | None = None
        self.free_buffer: Tensor | None = None

    @property
    def steps(self) -> int:
        return self.blocks[-1].end if self.blocks else 0

    @property
    def slots(self) -> int:
        return len(self.free_response)

    def resize(self, rows: int, tracked: int, slots: int) -> None:
        """Make room. New rows have had no gradient so far, which is what zeros say."""
        more_slots = slots - self.slots
        more = more_slots * self.width
        if more or rows > len(self.pull):
            self.pull = F.pad(self.pull, (0, more, 0, rows - len(self.pull)))
        if more or tracked > len(self.reaction):
            self.reaction = F.pad(
                self.reaction, (0, more, 0, more, 0, tracked - len(self.reaction))
            )
        if more:
            self.response = F.pad(self.response, (0, more))
            self.past_response = F.pad(self.past_response, (0, more, 0, more))
            self.free_response = F.pad(self.free_response, (0, more_slots))
            if self.buffer is not None and self.free_buffer is not None:
                self.buffer = F.pad(self.buffer, (0, more))
                self.free_buffer = F.pad(self.free_buffer, (0, more_slots))

    def advance(
        self,
        rule: Rule,
        ids: Tensor,
        pre_gradient: Tensor,
        tracked: Tensor,
        curvature: Tensor,
        scales: Tensor,
    ) -> None:
        """Follow one optimizer step, merging two blocks first if every slot is in use.

        Args:
            ids: (b,) the rows in the step; they may repeat.
            pre_gradient: (b, q) their g.
            tracked: (t,) which tracked rows are in the step; they may repeat.
            curvature: (t, q, q) their L.
            scales: (r,) every tracked row's c.
        """
        slot = self._merge() if len(self.blocks) == self.slots else len(self.blocks)
        unit = max(rule.lr, _SMALLEST_UNIT)  # Any positive number will do, until blocks merge.
        self.blocks.append(Block(slot, self.steps, self.steps + 1, unit))
        new, used = self._span(slot), len(self.blocks) * self.width
        self.pull[:, new].index_add_(0, ids, pre_gradient, alpha=unit)
        self.past_response[:, new] = self.response

        # a_k = L_k (E - c_k R Y_k), for the tracked rows in this step.
        rows, curvature = self._gather(tracked, curvature)
        scales = scales[rows]
        memory = self._total_response()[:, :used].expand(len(scales), -1, -1)
        memory = torch.bmm(memory, self.reaction[rows, :used, :used])
        answer = torch.bmm(curvature * (-unit * scales)[:, None, None], memory)
        answer[:, :, new].add_(curvature, alpha=unit)
        self.reaction[rows, new, :used] = answer
        sampling = len(self.pull) / max(len(self.reaction), 1) / unit
        feedback = ((sampling * scales) @ answer.flatten(1)).view(-1, used)  # The paper's -tau/lr.

        # The response obeys the optimizer's own rule, as the weights do.
        gradient = self._levels * (feedback @ self.past_response[:, :used])
        gradient[:, :, new] -= self._identity / unit
        change, self.buffer = rule.apply(self.response, gradient, self.buffer)
        self.response += change
        impulse = torch.zeros_like(self.free_response)
        impulse[slot] = -1 / unit
        change, self.free_buffer = rule.apply(self.free_response, impulse, self.free_buffer)
        self.free_response += change

    def correction(self) -> Tensor:
        """(m, q): what undoes each row's pull on its own pre-activation, before its scale c."""
        return self.pull @ self._total_response().T

    def gain(self) -> float:
        """The response over the free one. Curvature damps it, so far above 1 means a blow-up."""
        weights = self.response.new_zeros(self.slots)
        weights[[b.slot for b in self.blocks]] = weights.new_tensor([b.weight for b in self.blocks])
        sizes = self.response.abs().unflatten(2, (self.slots, self.width)).amax((0, 1, 3))
        free = float(weights @ self.free_response.abs())
        return float(weights @ sizes) / free if free else 0.0

    def state_dict(self) -> dict[str, Any]:
        state = {name: getattr(self, name) for name in (*_TENSORS, "buffer", "free_buffer")}
        return {**state, "blocks": [list(block) for block in self.blocks]}

    def load_state_dict(self, state: dict[str, Any], same_optimizer: bool) -> None:
        for name in (*_TENSORS, "buffer", "free_buffer") if same_optimizer else _TENSORS:
            saved = state[name]
            setattr(self, name, saved if saved is None else saved.to(self._identity, copy=True))
        self.blocks = [Block(*block) for block in state["blocks"]]

    def _gather(self, tracked: Tensor, curvature: Tensor) -> tuple[Tensor | slice, Tensor]:
        """The rows of ``reaction`` to advance, and the curvature of each."""
        rows: Tensor | slice = slice(None)
        count = len(self.reaction)
        if 2 * len(tracked) <= count:  # So few that gathering their Y is cheaper.
            present, tracked = tracked.unique(return_inverse=True)
            rows, count = present, len(present)
        summed = curvature.new_zeros(count, *curvature.shape[1:])
        return rows, summed.index_add_(0, tracked, curvature)

    def _total_response(self) -> Tensor:
        return (self._variances @ self.response.flatten(1)).view(self.response.shape[1:])

    def _span(self, slot: int) -> slice:
        return slice(slot * self.width, (slot + 1) * self.width)

    def _merge(self) -> int:
        """Merge two neighbouring blocks. Returns the slot that this frees, zeroed."""
        index = pair_to_merge(self.blocks, self.steps)
        first, second = self.blocks[index : index + 2]
        weight = first.weight + second.weight
        self.blocks[index : index + 2] = [Block(first.slot, first.start, second.end, weight)]
        kept, freed = self._span(first.slot), self._span(second.slot)

        def combine(into: Tensor, other: Tensor, share: float | None = None) -> None:
            if share is None:
                into += other
            else:
                into.lerp_(other, share)
            other.zero_()

        combine(self.pull[:, kept], self.pull[:, freed])
        combine(self.reaction[:, kept], self.reaction[:, freed])
        combine(self.reaction[..., kept], self.reaction[..., freed])
        by_steps, by_weight = second.steps / (first.steps + second.steps), second.weight / weight
        combine(self.past_response[:, kept], self.past_response[:, freed], by_steps)
        for columns in (self.past_response, self.response, self.buffer):
            if columns is not None:
                combine(columns[..., kept], columns[..., freed], by_weight)
        for entries in (self.free_response, self.free_buffer):
            if entries is not None:
                combine(entries[first.slot], entries[second.slot], by_weight)
        return second.slot


def footprint(rows: int, tracked: int, slots: int, width: int, itemsize: int) -> int:
    """Bytes at the peak, when the state is copied to grow it."""
    size = slots * width
    return 2 * itemsize * (rows * size + (tracked + 6) * size**2)
