"""Making an estimate: reviewing the step, scoring the rows, and keeping the best weights."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from torch_gen_est.base.devices import is_close, to_host
from torch_gen_est.base.errors import Notices, UsersCodeError, refusal
from torch_gen_est.base.ranks import Ranks
from torch_gen_est.engine.methods import Methods
from torch_gen_est.engine.options import Options
from torch_gen_est.ensemble.record import EnsembleRecord
from torch_gen_est.metric import GeneralizationError
from torch_gen_est.results.errors import LOSS, Summary
from torch_gen_est.results.estimate import Estimate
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
        values, losses, predictions, self.target = self._summary.of(
            scores, scorer.profile, scorer.rows
        )
        self._check_comparable(len(losses))
        count = methods.folds.count if methods.folds else None
        quantities = methods.onsager.quantities if methods.onsager else None
        values = self._ranks.gather(values)[0]  # A device may round otherwise on each rank.
        complete = clock.epochs > 0
        estimate = Estimate(clock.steps, values, predictions, losses, complete, count, quantities)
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
        folds, latest = self._methods.folds, self._history.latest
        assert folds is not None
        assert self._ensemble is not None
        parts: dict[str, Any] = {"weights": self._state_dicts(context)}
        prediction, target = latest.predictions if latest else None, self.target
        if not self.is_current:
            columns = self._scores(context).held_out
            if self._scorer.profile.tap:
                prediction, target = to_host(columns[:2])
                parts["predictions"] = prediction
        users = self._users(context)
        return parts | self._ensemble.parts(users, context, folds.assignment(), prediction, target)

    def _keep(self, estimate: Estimate, context: Context, waits_for_validation: bool) -> None:
        history = self._history
        self._safeguards.check(estimate, self._scorer.runner.parameters, waits_for_validation)
        if history.add(estimate) and history.keep_weights:
            history.best_weights, *copies = self._state_dicts(context)
            history.best_copies = copies or None

    def _users(self, context: Context) -> Values:
        folds = self._methods.folds
        return folds.users(context) if folds else self._scorer.weights.current()

    def _state_dicts(self, context: Context) -> list[dict[str, Any]]:
        """Return the model's weights as they would be shipped, and then each copy's."""
        copies = self._methods.folds.deployed(context) if self._methods.folds else []
        return self._scorer.weights.state_dicts([self._users(context), *copies])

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
            if latest.predictions is not None and not self._gives(latest, self.target[:known]):
                self._safeguards.loss_changed(profile)

    def _gives(self, estimate: Estimate, target: Tensor) -> bool:
        """Whether today's loss, on an earlier estimate's predictions, gives its losses."""
        loss, device = self._scorer.profile.loss, self._scorer.runner.device
        assert loss is not None
        assert estimate.predictions is not None
        known = estimate.losses.isfinite()
        try:
            with LOSS:
                again = loss(estimate.predictions.to(device), target.to(device)).cpu()
        except UsersCodeError:
            return False
        shares = loss.shares(target)
        again = again if shares is None else again / shares
        return is_close(again[known], estimate.losses[known].to(again), 1e-2)


def check_arguments(profile: Profile, options: Options) -> None:
    """Refuse ``metrics=`` if the step does not show its prediction."""
    if options.metrics and profile.tap is None:
        raise refusal("metrics= needs each row's prediction, which is not known", RETURN_THE_DICT)
