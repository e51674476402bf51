"""Making the profile of a step, and noticing when the step no longer fits it."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gen_est.base.devices import is_close
from torch_gen_est.base.errors import Notices, UsersCodeError, refusal
from torch_gen_est.base.nest import tensors_in
from torch_gen_est.rows.batches import Layout, is_equal
from torch_gen_est.rows.known import Rows
from torch_gen_est.step.lending import Context
from torch_gen_est.step.losses import LossFunction
from torch_gen_est.step.profile import Profile, Sizes
from torch_gen_est.step.recognition import Recognised, recognise
from torch_gen_est.step.runner import Runner
from torch_gen_est.step.taps import (
    RETURN_THE_DICT,
    LossCall,
    LossLostError,
    Operands,
    Run,
    layers_of,
    widened,
)
from torch_gen_est.step.trials import Trials
from torch_gen_est.step.weights import Weights


class _Reading(NamedTuple):
    """What a step gave on the first trial's rows, and which torch losses it called."""

    loss: Tensor
    operands: Operands | None
    calls: list[LossCall]


class Probe:
    """Experiments on the lent model. Call its methods only while random draws are isolated.

    Args:
        loss, target: The user's arguments of those names.
    """

    def __init__(
        self,
        runner: Runner,
        weights: Weights,
        rows: Rows,
        loss: LossFunction | None,
        target: int | str | None,
        notices: Notices,
    ) -> None:
        self._runner, self._weights, self._rows = runner, weights, rows
        self._loss, self._target, self._notices = loss, target, notices

    def profile(self, context: Context, seeks_tap: bool = True) -> Profile:
        """Find out how the step, as it is in ``context``, can be scored.

        Unless it ``seeks_tap``, the step is taken as a black box.
        """
        trials = self._trials = Trials(
            self._runner, self._weights, self._rows, for_scoring(context)
        )
        self._check_loss(trials)
        target = None
        if self._target is not None:
            layout = Layout(trials.batch(trials.ids(0)), trials.size)
            target = layout.paths[layout.find(self._target, "target")]
        found = recognise(trials, self._loss, target) if seeks_tap else Recognised()
        if self._loss is not None and found.tap is None:
            raise refusal("loss= needs the step's prediction, which is not known", RETURN_THE_DICT)
        profile = Profile(
            **found._asdict(),
            sizes="fixed",
            differentiates=False,
            random=False,
            written=frozenset(trials.written),
            training=trials.training,
        )
        try:
            scored = self._score(profile, trials.ids(0))
        except UsersCodeError:
            profile = replace(profile, differentiates=True)
            scored = self._score(profile, trials.ids(0))
        is_random = not all(map(is_close, scored, self._score(profile, trials.ids(0), seed=1)))
        if is_random:
            self._notices.warn(
                "random",
                "The training step is random even in evaluation mode, so the estimate includes its "
                "noise or mixup. To score clean rows, put that under `if self.training`.",
            )
        self._reference = _read(trials, profile)
        profile = replace(profile, random=is_random)
        return replace(profile, sizes=self._sizes(profile, scored))

    def review(self, profile: Profile, context: Context) -> tuple[Profile, bool]:
        """Score an old batch again at its old weights, to see whether the step has changed.

        Returns the profile to go on with, and whether its errors mean something else than before.
        """
        trials, old = self._trials, self._reference
        trials.context = for_scoring(context)
        new = _read(trials, profile)
        same_value = is_close(new.loss, old.loss)
        if same_value and _is_same_pair(old, new):
            return profile, False
        if _has_same_loss(profile, old, new) and (
            profile.random or _is_same_pair(new, _read(trials, profile, seed=1))
        ):
            self._reference = new  # Only a penalty or the model has changed, and not by noise.
            return profile, False
        revised = self.profile(context)
        if profile.loss is None or revised.loss is None:
            return revised, not same_value or profile.loss is not revised.loss
        before, after = old.operands, _read(trials, revised).operands
        if not (before and after and profile.scale == revised.scale):
            return revised, True
        if not is_close(before.target.flatten(), after.target.flatten()):
            return revised, True
        operands = widened(before.prediction), before.target
        return revised, not is_close(profile.loss(*operands), revised.loss(*operands))

    def _score(self, profile: Profile, ids: Tensor, seed: int = 0) -> list[Tensor]:
        batch = self._trials.batch(ids)
        with self._trials.lent(seed=seed, gradients=profile.differentiates):
            return profile.score(self._runner, batch, len(ids))

    def _sizes(self, profile: Profile, whole: list[Tensor]) -> Sizes:
        """Compare what a batch is scored by with what its two halves are."""
        if self._trials.is_fixed:
            self._check_order_is_immaterial(profile, whole)
            return "fixed"
        with suppress(UsersCodeError, LossLostError):
            halves = [self._score(profile, ids) for ids in self._trials.ids(0).chunk(2)]
            if profile.loss is None:
                total = halves[0][-1][0] + halves[1][-1][0]
                if is_close(whole[-1][0], total / 2):
                    return "any"
                return "sum" if is_close(whole[-1][0], total) else "full"
            if all(half[0].shape[1:] == whole[0].shape[1:] for half in halves):
                joined = torch.cat([half[0] for half in halves])
                return "any" if is_close(joined, whole[0], 1e-3) else "full"
        return "full"

    def _check_order_is_immaterial(self, profile: Profile, whole: list[Tensor]) -> None:
        """Refuse a batch with a field that has a column for each row, as a graph's matrix has."""
        table, ids = self._rows.table, self._trials.ids(0)
        if table and len(ids) > 2 and any(c.shape[1:2] == ids.shape for c in table.columns):
            reversed_ = self._score(profile, ids.flip(0))
            if not (profile.random or is_close(reversed_[0].flip(0), whole[0])):
                raise refusal(
                    "the batch's rows refer to each other, as the nodes of one graph do",
                    "use a validation mask instead of the estimate",
                )

    def _check_loss(self, trials: Trials) -> None:
        """Refuse a step that gives no loss, or one that NaN in the data has reached."""
        if found := self._rows.first_not_finite():
            row, where = found
            loss = trials.run(torch.cat([torch.tensor([row]), trials.ids(0)[1:]])).loss
            if loss is not None and not loss.isfinite().all():
                problem = f"NaN in the rows reaches the loss: {where}"
                raise refusal(problem, "fill in or mask the missing values")
        runs: list[Run] = []
        for number in range(3):
            runs.append(trials.run(trials.ids(number)))
            if runs[-1].loss is not None and runs[-1].loss.isfinite().all():
                return
        if all(run.loss is None for run in runs):
            raise refusal(
                "the training step returns no loss",
                'return the loss, alone or in a dict under "loss"',
            )
        if any(tensor.isnan().any() for tensor in tensors_in(trials.batch(trials.ids(0)))):
            raise refusal("NaN in the rows reaches the loss", "fill in or mask the missing values")


def for_scoring(context: Context) -> Context:
    """Return the context in which rows are scored: always as an epoch's first batch."""
    return context._replace(counters={**context.counters, "batch_index": 0})


def _read(trials: Trials, profile: Profile, seed: int = 0) -> _Reading:
    run = trials.run(trials.ids(0), layers_of(profile.tap), seed)
    found = run.at(profile.tap) if profile.tap else None
    if found:
        found = Operands(found.prediction.detach(), found.target.detach(), found.options)
    loss = torch.tensor(torch.nan) if run.loss is None else run.loss.detach().cpu()
    return _Reading(loss, found, list(run.calls))


def _is_same_pair(old: _Reading, new: _Reading) -> bool:
    """Whether two readings have the same prediction and target, or neither has any."""
    if old.operands and new.operands:
        return all(map(is_close, old.operands[:2], new.operands[:2]))
    return old.operands is new.operands


def _has_same_loss(profile: Profile, old: _Reading, new: _Reading) -> bool:
    """Whether the step calls torch's own mean or sum as before, on the same target."""
    before, after = old.operands, new.operands
    if not (profile.exact and before and after and old.calls == new.calls):
        return False
    is_reduced = after.options.get("reduction") in ("mean", "sum")
    return (
        is_reduced
        and is_close(before.target, after.target)
        and is_equal(before.options, after.options)
    )
