"""Checking, as epochs go by, that the step is still the one that was studied."""

from torch import Tensor

from torch_gen_est.base.devices import checked_on_cpu
from torch_gen_est.base.errors import UnsupportedSetupError, refusal
from torch_gen_est.engine.choice import Methods
from torch_gen_est.engine.options import Options
from torch_gen_est.method import Run
from torch_gen_est.probe.detect.match import still_holds
from torch_gen_est.probe.experiment import Experiment, close
from torch_gen_est.probe.modes import converting_modules
from torch_gen_est.probe.study import check_noise, needs_predictions, study
from torch_gen_est.replica.context import StepContext
from torch_gen_est.scoring.call_sites import Site
from torch_gen_est.scoring.objective import LossLostError
from torch_gen_est.scoring.taps import CallTap

_EVERY = 32


class Review:
    """May replace ``run.scorer``. Every rank must make the same calls."""

    def __init__(self, run: Run, methods: Methods, options: Options) -> None:
        self._run, self._methods, self._options = run, methods, options
        self._rows = len(run.rows)  # When the step was studied.
        self._vouched: set[frozenset[Site]] = set()
        self._converting: frozenset[int] | None = None
        self._earlier: StepContext | None = None

    def after_epoch(self, context: StepContext) -> None:
        run, epochs = self._run, self._run.clock.epochs + 1
        due = epochs in (4, 16) or not epochs % _EVERY
        if not (len(run.rows) > self._rows if epochs == 1 else due):
            return
        experiment, objective = self._experiment(context), run.scorer.objective
        with checked_on_cpu(run.training.device):
            # A first batch of few rows, or of one class, can fit more than one loss.
            holds = not (objective and objective.exact) or still_holds(
                experiment, objective, epochs == 1
            )
            converting = converting_modules(experiment, run.notices)
        known = run.training.evaluation.training | (self._converting or frozenset())
        self._converting = converting | known
        holds, same_modes = (
            all(flags)
            for flags in zip(*run.ranks.gather((holds, converting <= known)), strict=True)
        )
        if not same_modes or (epochs == 1 and not holds):
            self.again(context, "the first batch did not show what the loss is")
        if epochs > 1:  # A schedule may have switched on what was not there at first.
            try:
                check_noise(experiment, run.scorer, run.notices)
            except LossLostError:
                self.again(context)
            self._methods.each(lambda method: method.review(experiment))
        if objective and not holds and run.scorer.objective is objective:
            given = "" if self._options.loss else " To choose the error yourself, pass loss=."
            run.notices.warn(
                "loss changed",
                f"The step's loss has changed by epoch {epochs}. So that they can be compared, the "
                f"logged errors remain the {objective.loss.name} of this fit's first epoch, with "
                f"its options.{given}",
            )

    def again(self, context: StepContext, problem: str | None = None, named: bool = True) -> None:
        """Study the step anew. Only folds can go on under another loss."""
        run, before = self._run, self._run.scorer.objective
        experiment = self._experiment(context)
        scorer = study(experiment, self._options, run.ranks, run.notices, named)
        needed = scorer.objective is None and (self._options.loss or not run.clock.epochs)
        if needed and (causes := needs_predictions(experiment, self._options)):
            raise UnsupportedSetupError(causes)
        problem = problem or LossLostError.here().causes[0].problem
        after = scorer.objective
        same = before and after and before.tap == after.tap and before.loss.name == after.loss.name
        if not (same and run.clock.epochs) and not self._methods.prefer_folds(problem):
            raise refusal(problem, 'use method="folds"')
        run.scorer = scorer

    def check_substitutes(self, context: StepContext) -> None:
        """A call that was read in the loss's place must not be, say, a baseline for the log."""
        objective = self._run.scorer.objective
        tap = objective and objective.tap
        if not isinstance(tap, CallTap) or tap.place.substitutes <= self._vouched:
            return
        survey = Experiment(self._run.scratch, self._run.rows, context).survey()
        for sites in tap.place.substitutes - self._vouched:
            if survey and {(tap.function, site) for site in sites} <= survey.constant:
                raise LossLostError.here()
            self._vouched.add(sites)

    def black_box_changed(self, context: StepContext) -> bool:
        """Whether the same rows and weights give another value than at the last call."""
        run, earlier, self._earlier = self._run, self._earlier, context
        if earlier is None or earlier is context:
            return False
        ids = run.rows.sample(run.rows.largest_batch)
        experiment = Experiment(
            run.scratch,
            run.rows,
            context,
            ids.repeat(run.rows.largest_batch)[: run.rows.largest_batch],
        )

        def read(at: StepContext = earlier) -> Tensor:
            return run.scorer.read(run.scratch, experiment.batch(), 1, at)[0]

        return any(run.ranks.gather(not close(read(), read(context), again=read)))

    def _experiment(self, context: StepContext) -> Experiment:
        self._run.scratch.load_weights()
        return Experiment(self._run.scratch, self._run.rows, context)
