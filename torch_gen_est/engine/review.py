"""Checking, as epochs go by, that the run is still the one that was studied."""

from torch_gen_est.base.errors import refusal
from torch_gen_est.engine.choice import Methods
from torch_gen_est.engine.options import Options
from torch_gen_est.engine.study import check_noise, study
from torch_gen_est.methods.protocol import Run
from torch_gen_est.scoring.call_sites import Site
from torch_gen_est.scoring.detect.match import still_holds
from torch_gen_est.scoring.experiment import Experiment
from torch_gen_est.scoring.objective import loss_lost
from torch_gen_est.scoring.taps import CallTap
from torch_gen_est.training.step import StepContext, TrainingStep

_EVERY = 32


def check_layers(training: TrainingStep) -> None:
    if list(training.model.modules()) != training.modules:
        raise refusal(
            "a layer or loss module was added, removed or replaced during training",
            "build all of them before training, and switch between them with a flag",
        )


class Review:
    """``rows`` is how many rows there were when the loss was recognised."""

    def __init__(self, options: Options) -> None:
        self.rows = 0
        self._options = options
        self._vouched: set[frozenset[Site]] = set()

    def check_stand_ins(self, run: Run, context: StepContext) -> None:
        """A call that was read in the loss's place must not be, say, a baseline for the log."""
        tap = run.objective.tap
        if not isinstance(tap, CallTap) or tap.place.stand_ins <= self._vouched:
            return
        survey = Experiment(run.scratch, run.store, context).survey()
        for sites in tap.place.stand_ins - self._vouched:
            if survey and {(tap.function, site) for site in sites} <= survey.constant:
                raise loss_lost()
            self._vouched.add(sites)

    def after_epoch(self, epochs: int, run: Run, methods: Methods, context: StepContext) -> None:
        due = (
            len(run.store) > self.rows if epochs == 1 else epochs in (4, 16) or not epochs % _EVERY
        )
        if not due:
            return
        run.scratch.load_weights()
        experiment = Experiment(run.scratch, run.store, context)
        if run.objective.exact and not still_holds(experiment, run.objective):
            self._loss_differs(epochs, run, methods, experiment)
        if epochs > 1:  # A schedule may have switched on what was not there at first.
            run.objective = check_noise(experiment, run.objective, run.notices)
            methods.each(lambda estimator: estimator.review(experiment))

    def _loss_differs(
        self, epochs: int, run: Run, methods: Methods, experiment: Experiment
    ) -> None:
        if epochs > 1:
            run.notices.warn(
                "loss changed",
                f"The step's loss has changed by epoch {epochs}. So that they can be compared, the "
                f"logged errors remain the {run.objective.loss.name} of this fit's first epoch, "
                "with its options. To choose the error yourself, pass loss=.",
            )
            return
        # A first batch of few rows, or of one class, can fit more than one loss.
        run.objective = study(experiment, self._options, run.notices) or run.objective
        problem = "the first batch did not show what the loss is"
        if not methods.prefer_folds(problem):
            raise refusal(problem, 'pass loss=, or use method="folds"')
