"""Making an estimate: reviewing the step, scoring the rows, and keeping the best weights."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_gen_est.base.devices import is_close, to_host
from torch_gen_est.base.errors import Notices, UsersCodeError, refusal
from torch_gen_est.base.ranks import Ranks
from torch_gen_est.engine.methods import Methods
from torch_gen_est.engine.options import Options
from torch_gen_est.ensemble.parts import without_targets
from torch_gen_est.ensemble.record import EnsembleRecord
from torch_gen_est.metric import GeneralizationError
from torch_gen_est.results.errors import ERROR_NAMES, LOSS, SEARCH_ERROR, Summarised, Summary
from torch_gen_est.results.estimate import Estimate, moments, new_metric
from torch_gen_est.results.history import History
from torch_gen_est.results.safeguards import Safeguards
from torch_gen_est.step.lending import Context, Values
from torch_gen_est.step.probe import Probe
from torch_gen_est.step.profile import Profile
from torch_gen_est.step.record import Clock
from torch_gen_est.step.scoring import Scorer, Scores
from torch_gen_est.step.taps import RETURN_THE_DICT, LossLostError

# A review costs as much as two steps. Where every step is scored from a trace, it is left out for a
# few steps at a time, unless training shows that the step has changed.
_STEPS_PER_REVIEW = 8
_MOST_LATE_ROWS = 0.05  # If more than this share of rows joins, errors cannot be compared.
# The made-up prediction of ``mark_loss`` is the mean over so many rows. It then gives no row's
# prediction away, and still differs enough between classes or outputs to tell losses apart.
_BLENDED_ROWS = 8


class Estimates:
    """Adds estimates to the history. Call its methods only while random draws are isolated.

    Attributes:
        is_current: Whether the latest estimate is of the weights as they stand.
        target: Each row's target, on the CPU, if the step shows it.
    """

    def __init__(
        self,
        scorer: Scorer,
        probe: Probe,
        methods: Methods,
        options: Options,
        history: History,
        metric: GeneralizationError,
        clock: Clock,
        ranks: Ranks,
        notices: Notices,
    ) -> None:
        self.is_current = False
        self.target: Tensor | None = None
        self._scorer, self._probe, self._methods = scorer, probe, methods
        self._options, self._history, self._clock, self._ranks = options, history, clock, ranks
        self._summary = Summary(metric, options.metrics, notices)
        self._rivals_summary = Summary(new_metric(), options.metrics, notices)
        self._rivals: list[Estimate] = []  # The other candidates' latest estimates.
        if options.search and methods.folds:
            history.search_among(methods.folds.candidates)
        self._safeguards = Safeguards(history, notices, options.loss is not None)
        self._ensemble = EnsembleRecord(scorer, notices) if options.ensemble else None
        self._ensemble_is_checked = False
        self._reviewed_at = clock.steps
        self._probed_rows = len(scorer.rows)
        self._loss_is_checked = history.latest is None  # Against that of an earlier run.

    def add(self, context: Context) -> None:
        """Estimate the error of the weights as they stand."""
        scorer, clock, methods = self._scorer, self._clock, self._methods
        scores = self._scores(context)
        self._put_back(context)
        values, losses, predictions, self.target, draws = self._summary.of(
            scores, scorer.profile, scorer.rows
        )
        self._check_comparable(len(losses))
        count = methods.folds.count if methods.folds else None
        quantities = methods.onsager.quantities if methods.onsager else None
        values = self._ranks.gather(values)[0]  # A device may round otherwise on each rank.
        complete = clock.epochs > 0
        self._rivals = self._score_rivals(context)
        if self._options.search:
            errors = [own["test_error"] for own in (values, *(r.values for r in self._rivals))]
            values[SEARCH_ERROR] = min(filter(math.isfinite, errors), default=math.nan)
        estimate = Estimate(
            clock.steps, values, predictions, losses, complete, count, quantities, draws=draws
        )
        self._keep(estimate, context, waits_for_validation=self._options.validate)
        self.is_current = True
        if self._ensemble and not self._ensemble_is_checked:
            users = self._users(context)
            self._ensemble.check(users, context, complete, predictions, self.target)
            self._ensemble_is_checked = complete

    def amend(self, values: dict[str, float], context: Context) -> None:
        """Add values to the latest estimate, and choose the best step again."""
        latest = self._history.latest
        assert latest is not None
        amended = replace(latest, values=latest.values | values)
        self._keep(amended, context, waits_for_validation=False)

    def ensemble_parts(self, context: Context) -> dict[str, Any]:
        """Return the plain data from which the ensemble is built. See ``ensemble/parts.py``.

        Between two estimates the copies have moved on from the latest one's predictions, so they
        predict their rows again. That adds nothing to the history.
        """
        folds, history, latest = self._methods.folds, self._history, self._history.latest
        assert folds is not None
        assert self._ensemble is not None
        parts: dict[str, Any] = {"weights": self._state_dicts(context)}
        prediction, target = latest.predictions if latest else None, self.target
        if not self.is_current:
            columns = self._scores(context).held_out
            self._put_back(context)
            if self._scorer.profile.tap:
                prediction, target = to_host(columns[:2])
                parts["predictions"] = prediction
        users = self._users(context)
        parts |= self._ensemble.parts(users, context, folds.assignment(), prediction, target)
        best = vars(history.best) if history.best_copies else None
        return without_targets(parts, vars(latest) if latest else None, best)

    def mark_loss(self) -> None:
        """Save the losses of one made-up prediction, so that a resumed run can see a new loss."""
        latest = self._history.latest
        if (
            latest
            and latest.complete
            and latest.predictions is not None
            and self.target is not None
        ):
            blend = latest.predictions[:_BLENDED_ROWS]
            blend = blend.nanmean(0, keepdim=True) if blend.is_floating_point() else blend[:1] * 0
            losses = self._losses(blend, self.target)
            self._history.loss_mark = None if losses is None else [blend, moments(losses)]

    def _put_back(self, context: Context) -> None:
        """After a resume, recompute the best step's predictions, which checkpoints leave out."""
        history, scorer, folds = self._history, self._scorer, self._methods.folds
        best, copies = history.best, history.best_copies
        if not (best and best.withheld and copies and folds and scorer.profile.tap):
            return
        fold = folds.assignment()[: len(best.losses)]
        ids = [(fold == k).nonzero()[:, 0] for k in range(len(copies))]
        parts = [
            scorer.score(scorer.weights.from_state_dict(state), own, context)
            for state, own in zip(copies, ids, strict=True)
            if len(own)
        ]
        order = torch.cat(ids).argsort()
        columns = [torch.cat(column).cpu()[order] for column in zip(*parts, strict=True)]
        losses = self._losses(*columns) if scorer.profile.loss else columns[-1]
        assert losses is not None
        history.best = replace(best, predictions=columns[0], losses=losses, withheld=False)
        if history.latest is best:
            history.latest = history.best

    def _keep(self, estimate: Estimate, context: Context, waits_for_validation: bool) -> None:
        history = self._history
        self._safeguards.check(estimate, self._scorer.runner.parameters, waits_for_validation)
        if history.add(estimate, self._rivals) and history.keep_weights and history.best:
            history.best_weights, *copies = self._state_dicts(context, history.best.candidate)
            history.best_copies = copies or None

    def _score_rivals(self, context: Context) -> list[Estimate]:
        """Estimate the error of each candidate but the user's own."""
        folds, scorer, clock, rivals = self._methods.folds, self._scorer, self._clock, []
        if folds is None:
            return []
        for candidate in range(1, len(folds.candidates)):
            try:
                scores = folds.score(context, False, candidate)
                found = self._rivals_summary.of(scores, scorer.profile, scorer.rows)
            except UsersCodeError:
                # The same code has just run on these rows under the user's own settings. So the
                # cause is this candidate's weights, which have diverged.
                found = Summarised(
                    dict.fromkeys(ERROR_NAMES, math.nan), torch.zeros(0), None, None, None
                )
            results = self._ranks.gather(found.values)[0], found.predictions, found.losses
            facts = clock.epochs > 0, folds.count
            rivals.append(
                Estimate(clock.steps, *results, *facts, draws=found.draws, candidate=candidate)
            )
        return rivals

    def _users(self, context: Context, candidate: int = 0) -> Values:
        folds = self._methods.folds
        return folds.users(context, candidate) if folds else self._scorer.weights.current()

    def _state_dicts(self, context: Context, candidate: int = 0) -> list[dict[str, Any]]:
        """Return the model's weights as they would be shipped, and then each copy's."""
        copies = self._methods.folds.deployed(context, candidate) if self._methods.folds else []
        return self._scorer.weights.state_dicts([self._users(context, candidate), *copies])

    def _scores(self, context: Context) -> Scores:
        """Score all rows. If the prediction is no longer where it was, look for it again."""
        is_reviewed = self._review(context)
        for keeps_tap in (True, False):
            try:
                return self._score(context, check=is_reviewed)
            except LossLostError:
                self._adopt(self._probe.profile(context, keeps_tap), has_changed=not keeps_tap)
        return self._score(context, check=True)

    def _score(self, context: Context, check: bool) -> Scores:
        methods = self._methods
        if methods.onsager:
            with methods.trying_onsager():
                return methods.onsager.predict(context)
        assert methods.folds is not None
        return methods.folds.score(context, check)

    def _review(self, context: Context) -> bool:
        """See whether the step has changed, if that is due. Return whether it was."""
        scorer, folds = self._scorer, self._methods.folds
        if folds:
            folds.catch_up()
        is_calm = not folds or (scorer.is_traced and folds.lanes.is_calm())
        if len(scorer.rows) >= 2 * self._probed_rows:  # The first rows may have been too few.
            self._probed_rows = len(scorer.rows)
            self._adopt(self._probe.profile(context), has_changed=False)
        elif is_calm and self._clock.steps < self._reviewed_at + _STEPS_PER_REVIEW:
            return False
        else:
            self._adopt(*self._probe.review(scorer.profile, context))
        self._reviewed_at = self._clock.steps
        return True

    def _adopt(self, profile: Profile, has_changed: bool) -> None:
        """Go on under a profile. Only folds can go on under another loss."""
        before, latest = self._scorer.profile, self._history.latest
        if profile is before:
            return
        if not self._clock.epochs:
            check_arguments(profile, self._options)
        if has_changed or profile.loss is None or profile.exact != before.exact:
            self._methods.need_folds("the training step has turned to another loss")
        self._scorer.profile = profile
        if has_changed and latest and latest.complete:
            self._safeguards.loss_changed(profile)

    def _check_comparable(self, rows: int) -> None:
        """Choose the best step anew if many rows have joined, or a resumed run has another loss."""
        latest, profile = self._history.latest, self._scorer.profile
        if latest is None or not latest.complete:
            return
        known = len(latest.losses)
        if rows > (1 + _MOST_LATE_ROWS) * known:
            self._safeguards.rows_changed(rows - known, self._clock.steps)
        if not self._loss_is_checked and profile.loss and self.target is not None:
            self._loss_is_checked = True
            if mark := self._history.loss_mark:
                losses = self._losses(mark[0], self.target[:known])
                if losses is None or not is_close(moments(losses), mark[1], 1e-2):
                    self._safeguards.loss_changed(profile)

    @torch.no_grad()
    def _losses(self, prediction: Tensor, target: Tensor) -> Tensor | None:
        """Return today's loss of a prediction for each row, or of one for all. None if it fails."""
        loss, device = self._scorer.profile.loss, self._scorer.runner.device
        if loss is None:
            return None
        each = prediction.to(device).expand(len(target), *prediction.shape[1:])
        try:
            with LOSS:
                losses = loss(each.contiguous(), target.to(device)).cpu()
        except UsersCodeError:
            return None
        shares = loss.shares(target)
        return losses if shares is None else losses / shares


def check_arguments(profile: Profile, options: Options) -> None:
    """Refuse ``metrics=`` if the step does not show its prediction."""
    if options.metrics and profile.tap is None:
        raise refusal("metrics= needs each row's prediction, which is not known", RETURN_THE_DICT)
