"""Making an estimate of the weights as they stand, and saying when it is not what it seems."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_gen_est.base import limits
from torch_gen_est.base.devices import checked_on_cpu
from torch_gen_est.engine.choice import Methods
from torch_gen_est.engine.history import History
from torch_gen_est.engine.options import Options
from torch_gen_est.engine.scoring import Estimate, Summary, scored_by
from torch_gen_est.method import Run
from torch_gen_est.metric import GeneralizationError
from torch_gen_est.probe.review import Review
from torch_gen_est.replica.context import StepContext
from torch_gen_est.replica.model_copy import snapshot, tensors_of
from torch_gen_est.replica.optimizers import averages, copy_optimizer
from torch_gen_est.rows.protocol import as_ids
from torch_gen_est.scoring.objective import LossLostError
from torch_gen_est.scoring.scorer import Scorer

_MISLED = (
    "The best step is chosen anew, and the scores that EarlyStopping and ModelCheckpoint remember "
    "mislead."
)


class Estimates:
    """Adds to a history. Every rank must make the same calls.

    Attributes:
        target: Each row's, on the CPU, if the loss is recognised.
        averaging: Whether the average that the user ends up with has begun.
    """

    def __init__(
        self,
        run: Run,
        methods: Methods,
        options: Options,
        history: History,
        metric: GeneralizationError,
    ) -> None:
        self._run, self._methods, self._options, self._history = run, methods, options, history
        self.review = Review(run, methods, options)
        self.target: Tensor | None = None
        self.averaging = False
        self._summary = Summary(metric, options.metrics, run.notices)
        self._scorer: Scorer | None = None  # Of the latest estimate.
        self._first_train_error: float | None = None
        self._dropped = run.intake.counts.dropped()

    def add(self, context: StepContext) -> Estimate:
        for named in (True, False, None):
            try:
                estimate = self._make(context)
                break
            except LossLostError:
                if named is None:
                    raise
                self.review.again(context, named=named)
        self._check_comparable(context)
        self._check_finite(estimate.values)
        if self._history.add(estimate) and self._history.keep_weights:
            folds = self._methods.folds
            self._history.best_weights = self.weights()
            self._history.best_copies = folds.weights() if folds else None
        return estimate

    def weights(self) -> dict[str, Any]:
        """The ``state_dict`` that the user would have if training ended now."""
        run, state = self._run, snapshot(self._run.training.model)
        if self.averaging or averages(run.training.optimizer):
            self.load_deployed()
            names = run.scratch.module.state_dict(keep_vars=True).items()
            ours = set(map(id, run.scratch.tensors()))
            state.update(
                (name, value.detach().clone()) for name, value in names if id(value) in ours
            )
        return state

    @torch.no_grad()
    def load_deployed(self) -> None:
        """Put those weights in the scratch copy."""
        scratch, training = self._run.scratch, self._run.training
        scratch.load_weights()
        if self.averaging and (average := training.averaged) is not None:
            theirs = tensors_of([*average.parameters()], [average])
            for mine, value in zip(scratch.tensors(), theirs, strict=True):
                mine.copy_(value)
        elif averages(training.optimizer):
            copy_optimizer(scratch).eval()  # type: ignore[attr-defined]

    def _make(self, context: StepContext) -> Estimate:
        run, folds, groups = self._run, self._methods.folds, self._run.intake.groups
        weights, objective = run.intake.counts.weights(), run.scorer.objective
        if folds:
            self.load_deployed()
        if objective:
            predictions = self._methods.active.predict(context)
            self.review.check_substitutes(context)
            values, losses, prediction, self.target = self._summary.of_predictions(
                objective.loss, predictions, weights, as_ids(groups.keys) if groups else None
            )
        else:
            assert folds is not None
            found, prediction, self.target = folds.step_losses(context), None, None
            draws = as_ids(folds.assignment(context)) if groups else found.batch
            values, losses = self._summary.of_step(found, weights, draws), found.test
        if folds and self._options.validate:
            values |= self._summary.of_validation(folds.validate(context), values)
        count = self._options.folds if folds else None
        return Estimate(run.clock.steps, values, prediction, losses, run.clock.epochs > 0, count)

    def _check_comparable(self, context: StepContext) -> None:
        run, earlier, objective = self._run, self._history.latest, self._run.scorer.objective
        changed = objective is None and self.review.black_box_changed(context)
        if earlier and run.scorer is not self._scorer and (earlier.complete or not self._scorer):
            with checked_on_cpu(run.training.device):
                loss = objective.loss if objective else None
                changed |= not scored_by(earlier, loss, self.target, run.training.device)
        self._scorer = run.scorer
        if changed and earlier:
            self._history.forget_best()
            run.notices.warn(
                "other loss",
                f"The loss has changed, so errors up to step {earlier.step} cannot be compared "
                f"with later ones, which are {run.scorer.meaning}. {_MISLED} To stop on one error "
                "throughout, log it in validation_step and pass validate=True.",
            )
        dropped, before, self._dropped = (now := run.intake.counts.dropped()), self._dropped, now
        if dropped > before:
            self._history.forget_best()
            run.notices.warn(
                "dropped",
                f"Training no longer uses {dropped} rows, so from step {run.clock.steps} they do "
                f"not count, and the errors cannot be compared with earlier ones. {_MISLED}",
            )

    def _check_finite(self, values: dict[str, float]) -> None:
        run, train, step = self._run, values["train_error"], self._run.clock.steps
        if self._first_train_error is None:
            self._first_train_error = train
        if math.isfinite(values["test_error"]) and math.isfinite(train):
            return
        sound = all(
            parameter.abs().max() < 1e6
            for parameter in run.training.parameters
            if parameter.numel()
        )
        if math.isnan(train) and sound:
            given = self._options.loss is not None
            message = (
                f"{'loss=' if given else 'The step, in evaluation mode,'} gives NaN at step {step} "
                "for your own model, whose weights are sound, so there is no estimate. "
                + (
                    "Check what it is given, or leave it out."
                    if given
                    else "Check the data for NaN."
                )
            )
        elif not train <= limits.DIVERGED_FACTOR * abs(self._first_train_error) or math.isinf(
            train
        ):
            message = (
                f"Training itself has diverged: its error is {train:.3g} at step {step}, so there "
                "is no estimate. Lower the learning rate, or standardise the features."
            )
        elif self._methods.folds:
            message = (
                f"A fold's copy of the model has diverged by step {step}, though your model has "
                "not, so the estimate is NaN. Training is close to unstable: lower the learning "
                "rate."
            )
        else:
            message = (
                f"The Onsager recursion has blown up by step {step}, though training has not, so "
                'the estimate is NaN. Use method="folds", or lower the learning rate.'
            )
        run.notices.warn("not finite", message)
