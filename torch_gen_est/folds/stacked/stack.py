"""The copies' weights as stacked tensors, and training and scoring through those.

The first dimension of each stacked tensor has one *lane* for each of this rank's copies. A frozen
weight is one tensor, which all lanes view.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_gen_est.base import limits
from torch_gen_est.folds.copies import DealtStep, Scored
from torch_gen_est.folds.pieces import packed
from torch_gen_est.folds.stacked.call import StackedCall, key_of
from torch_gen_est.folds.stacked.joint import JointOptimizer, can_join
from torch_gen_est.replica.model_copy import ModelCopy
from torch_gen_est.replica.optimizers import set_groups
from torch_gen_est.replica.trained_copy import TrainedCopy
from torch_gen_est.rows.protocol import Rows, as_ids
from torch_gen_est.scoring.profile import StepProfile
from torch_gen_est.tape import StepContext, TraceCheck, Update
from torch_gen_est.tracing.fidelity import same_scores
from torch_gen_est.tracing.functional import Functional, UnstackableError
from torch_gen_est.tracing.trace import Program


class StackedGradients(NamedTuple):
    """Each parameter's stacked gradient, if it has one, and whether each lane can use its own."""

    stacked: list[Tensor | None]
    usable: list[bool]

    def of_lane(self, lane: int) -> list[Tensor | None]:
        return [None if gradient is None else gradient[lane] for gradient in self.stacked]


class Stack:
    """Stacks the members' weights. Their own become views, so the loop can take over at any time.

    Attributes:
        rows: The store that the batches come from.
        training: The stacked call that gives losses and gradients.
        version: The version of the step that the traces of ``training`` were recorded from.
        joint: The one optimizer that steps all lanes, while the members are alike.
    """

    def __init__(
        self,
        members: Sequence[TrainedCopy],
        template: ModelCopy,
        rows: Rows,
    ) -> None:
        self.rows, self._members, self._template = rows, members, template
        self._tensors = []
        frozen = template.frozen.tensors
        self._shared = frozenset(frozen)
        by_member = (member.model.tensors() for member in members)
        for index, alike in enumerate(zip(*by_member, strict=True)):
            if index in frozen:
                self._tensors.append(frozen[index].expand(len(members), *frozen[index].shape))
                continue
            # Fused optimizers need a weight and its gradient in one memory format.
            stacked = torch.stack([tensor.detach() for tensor in alike]).contiguous()
            for tensor, lane in zip(alike, stacked, strict=True):
                tensor.data = lane
            self._tensors.append(stacked)
        self._weights = self._tensors[: len(template.parameters)]
        self._buffers = self._tensors[len(template.parameters) :]
        self._smallest = min(
            range(len(self._weights)), key=lambda i: (i in frozen, self._weights[i].numel())
        )
        assert rows.layout is not None
        self._layout = rows.layout
        training = Functional.of_training(template, rows.layout, self._shared)
        self.training = StackedCall(training, template.runner)
        self.version: int | None = None
        self._vmap_checked = False
        self._estimates = self._scoring_changes = 0
        self._scoring: StackedCall | None = None
        self._scoring_profile: StepProfile | None = None
        self.joint: JointOptimizer | None = None

    def fits(self, rows: Rows) -> bool:
        """Whether it was built for these rows, and no weight that its lanes share has thawed."""
        return rows is self.rows and len(self._shared) == len(self._template.frozen.tensors)

    @torch.no_grad()
    def gradients(self, step: DealtStep, program: Program | None) -> StackedGradients:
        """Compute the gradients of a step. If this raises, nothing has changed."""
        buffers_before = [buffer.clone() for buffer in self._buffers]
        try:
            if program:
                fields = self.rows.stacked(as_ids([share.ids for [share] in step.shares]))
                totals = self.training.replay(program, [*self._tensors, *fields], step.seed + 1)
            else:
                totals = self._part_by_part(step)
        except BaseException:
            for buffer, before in zip(self._buffers, buffers_before, strict=True):
                buffer.copy_(before)
            raise
        losses, *gradients = totals
        if losses is None:
            return StackedGradients(gradients, [False] * len(step.shares))
        # What goes wrong in the loss reaches every gradient, so the smallest one shows it.
        if (smallest := gradients[self._smallest]) is not None:
            losses = losses + smallest.view(len(losses), -1).sum(1)
        usable = [
            math.isfinite(loss) and any(share.ids for share in shares)
            for loss, shares in zip(losses.tolist(), step.shares, strict=True)
        ]
        return StackedGradients(gradients, usable)

    def step_jointly(self, gradients: StackedGradients, update: Update) -> bool:
        """Step all members with one optimizer. Returns False, without a step, if they differ."""
        all_usable = all(gradients.usable)
        if self.joint and not any(gradients.usable):
            self.adopt_settings(update)
            return True
        if self.joint:
            has_new_groups = len(self.joint.optimizer.param_groups) != len(update.settings)
            if has_new_groups or not all_usable:
                self.hand_back()
                self.joint = None
        if self.joint is None and all_usable:
            self._try_to_join(update)
        if self.joint:
            self.joint.step(gradients.stacked, update)
        return self.joint is not None

    def adopt_settings(self, update: Update) -> None:
        if self.joint:
            set_groups(self.joint.optimizer, update.changed)

    def hand_back(self) -> None:
        """Bring the members' own optimizers up to date."""
        if self.joint:
            self.joint.hand_back()

    @torch.no_grad()
    def score(
        self,
        held_out: Sequence[Sequence[Tensor]],
        tensors: Sequence[Tensor],
        in_sample: Sequence[Tensor],
        profile: StepProfile,
        context: StepContext,
    ) -> tuple[list[Scored], list[Scored]]:
        """Score each lane on its batches, and the model with these ``tensors`` on ``in_sample``."""
        if self._scoring is None or self._scoring_profile is not profile:
            function = partial(profile.score, self._template)
            functional = Functional(
                self._template, self._layout, function, gradients=False, shared=self._shared
            )
            self._scoring = StackedCall(functional, self._template.runner)
            self._scoring_profile = profile
        self._estimates += 1
        if not any(held_out):  # There is no batch on which to check the traces.
            self._scoring.forget()
        # The one model is put in every lane, and each lane scores a share of its batches.
        lanes = len(self._members)
        repeated = [tensor.detach().expand(lanes, *tensor.shape) for tensor in tensors]
        shared_out = [in_sample[lane::lanes] for lane in range(lanes)]
        return (
            packed(
                self._score(self._scoring, self._tensors, held_out, context, checked=False),
                held_out,
            ),
            packed(
                self._score(self._scoring, repeated, shared_out, context, checked=True), shared_out
            ),
        )

    def _try_to_join(self, update: Update) -> None:
        first = self._members[0]
        if first.out_of_step or self._template.runner.edits_gradients:
            return
        for member in self._members:
            member.adopt_settings(update)
        first.out_of_step = not can_join(self._members)
        if not first.out_of_step:
            self.joint = JointOptimizer(self._members, self._weights)

    def _part_by_part(self, step: DealtStep) -> list[Any]:
        """The loss and gradients of a step, stacking only neighbours with equal shares."""
        totals: list[Any] = [None] * (1 + len(self._weights))
        seed, check = step.seed, self._passed_check(step)
        for part, context in enumerate(step.contexts):
            shares = [own[part] for own in step.shares]
            for lanes in _equal_neighbours([(len(share.ids), share.weight) for share in shares]):
                first = shares[lanes.start]
                if first.ids:
                    seed += 1
                    fields = self.rows.stacked(as_ids([share.ids for share in shares[lanes]]))
                    found = self._train(
                        _in_lanes(self._tensors, lanes), fields, context, seed, check
                    )
                    self._add(totals, found, lanes, first.weight * context.loss_weight)
        return totals

    def _passed_check(self, step: DealtStep) -> TraceCheck | None:
        """The check that allows traces in this step, if there is one. Stale traces are dropped."""
        last = step.checks[-1]
        if last is None:
            return None
        if last.version != self.version or last.obstacle:
            self.training.forget(last.obstacle)
            self._vmap_checked = self._vmap_checked and self.version is None
            self.version = last.version
        passed = all(
            check and check.passed and check.version == last.version for check in step.checks
        )
        return last if passed else None

    def _train(
        self,
        tensors: list[Tensor],
        fields: list[Tensor],
        context: StepContext,
        seed: int,
        check: TraceCheck | None,
    ) -> list[Any]:
        """The loss and gradients of some lanes: from a trace only if ``check`` vouches for one."""
        if not self._vmap_checked:
            self.training.check_vmap([*tensors, *fields], context)
            self._vmap_checked = len(fields[0]) > 1 or len(self._members) == 1
        if check and key_of(tensors, fields) not in self.training.programs:
            # A hook may have changed the step since the user's ran, and we are about to record it.
            check = check if not self.training.obstacle and check.holds_now(context) else None
        return self.training(tensors, fields, context, seed, traced=check is not None)

    def _add(self, totals: list[Any], found: list[Any], lanes: slice, weight: float) -> None:
        """Add ``weight`` times the results of some lanes to the totals."""
        all_lanes = lanes.stop - lanes.start == len(self._members)
        for index, value in enumerate(found):
            if value is None:
                continue
            if totals[index] is None and all_lanes:
                totals[index] = value if weight == 1 else value.mul_(weight)
                continue
            if totals[index] is None:
                totals[index] = value.new_zeros(len(self._members), *value.shape[1:])
            totals[index][lanes].add_(value, alpha=weight)

    def _score(
        self,
        call: StackedCall,
        tensors: list[Tensor],
        batches: Sequence[Sequence[Tensor]],
        context: StepContext,
        checked: bool,
    ) -> Iterator[Scored]:
        """Score every lane's first batch, then every lane's second, and so on.

        Args:
            checked: Whether the traces have been compared with the step for this estimate.
        """
        for place in range(max(map(len, batches))):
            sizes = [len(own[place]) if place < len(own) else 0 for own in batches]
            for lanes in _equal_neighbours(sizes):
                if sizes[lanes.start]:
                    ids = torch.stack([own[place] for own in batches[lanes]])
                    given = _in_lanes(tensors, lanes), self.rows.stacked(ids, evaluate=True)
                    if checked:
                        found = call(*given, context, seed=0)
                    else:
                        found, checked = self._score_and_check(call, *given, lanes, context), True
                    yield ids.flatten(), *(values.flatten(0, 1) for values in found)

    def _score_and_check(
        self,
        call: StackedCall,
        tensors: list[Tensor],
        fields: list[Tensor],
        lanes: slice,
        context: StepContext,
    ) -> list[Tensor]:
        """Score a batch in each lane, and compare one lane with its member's own, eager step.

        Evaluation may change while training does not. All traces of it are from one version, so
        one comparison shows whether they are stale. If they are, they are recorded anew.
        """
        assert self._scoring_profile is not None
        lane = self._estimates % len(fields[0])
        batch = self._layout.join([field[lane].clone() for field in fields])
        model = self._members[lanes.start + lane].model
        eager = self._scoring_profile.score(model, batch, fields[0].shape[1], context)

        def attempt() -> list[Tensor] | None:
            found = call(tensors, [*map(torch.clone, fields)], context, seed=0)
            ours = (values[lane] for values in found)
            return found if all(map(same_scores, ours, eager)) else None

        if key_of(tensors, fields) in call.programs:
            if found := attempt():
                return found
            self._scoring_changes += 1
        affordable = limits.FREE_TRACE_CHANGES + self._estimates / limits.CALLS_PER_TRACE
        call.forget("it keeps changing" if self._scoring_changes > affordable else None)
        if found := attempt():
            return found
        raise UnstackableError("under torch.vmap the step would give other scores")


def _in_lanes(tensors: list[Tensor], lanes: slice) -> list[Tensor]:
    if lanes.stop - lanes.start == len(tensors[0]):
        return tensors
    return [tensor[lanes] for tensor in tensors]


def _equal_neighbours(values: Sequence[object]) -> Iterator[slice]:
    """The stretches of ``values`` over which they are equal."""
    start = 0
    for _, equal in groupby(values):
        stop = start + len(list(equal))
        yield slice(start, stop)
        start = stop
