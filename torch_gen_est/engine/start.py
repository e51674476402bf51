"""Setting a run up at its first batch, from nothing or from an earlier run's state."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torch_gen_est.base.clock import Clock
from torch_gen_est.base.errors import Notices, UnsupportedSetupError
from torch_gen_est.base.memory import MemoryBudget
from torch_gen_est.base.ranks import Ranks
from torch_gen_est.engine import checkpoint, ensembles
from torch_gen_est.engine.choice import Methods
from torch_gen_est.engine.estimates import Estimates
from torch_gen_est.engine.following import Following
from torch_gen_est.engine.history import History
from torch_gen_est.engine.options import Options
from torch_gen_est.method import Run
from torch_gen_est.metric import GeneralizationError
from torch_gen_est.probe.study import first_experiment, needs_predictions, study
from torch_gen_est.replica.context import StepContext
from torch_gen_est.replica.model_copy import ModelCopy
from torch_gen_est.rows.intake import Intake
from torch_gen_est.rows.source import Source
from torch_gen_est.watch.recorder import Recorder


class Start:
    """Call its methods in order, where random draws leave no trace.

    Attributes:
        saved: The state to go on from, until it has been put to use.
        same_optimizer: Whether the optimizer is the one that goes with that state.
        new_fit: Whether that state is from this model's last fit, and not from a checkpoint.
        trained_before: Whether the first weights are known to have been trained.
    """

    def __init__(
        self,
        recorder: Recorder,
        options: Options,
        history: History,
        clock: Clock,
        ranks: Ranks,
        notices: Notices,
    ) -> None:
        self.saved: dict[str, Any] | None = None
        self.same_optimizer, self.new_fit, self.trained_before = True, False, False
        self._recorder, self._options, self._history = recorder, options, history
        self._shared = clock, ranks, MemoryBudget(options.max_memory), notices

    def copy_model(self) -> None:
        recorder, saved = self._recorder, self.saved
        recorder.start(ModelCopy(recorder.training))
        if saved:
            checkpoint.check_identity(saved, recorder.training.model, self._options)
            average = saved.get("average") if self.same_optimizer else None
            recorder.weights.expect(saved["weights"], average)

    def intake(self, batch: Any, indices: Sequence[Any] | None, source: Source) -> Intake:
        saved, device, (clock, *_, notices) = (
            self.saved,
            self._recorder.training.device,
            self._shared,
        )
        indexed = saved["indexed"] if saved else None
        intake = Intake(
            batch, indices, source, self._options.groups, device, *self._shared, indexed
        )
        if saved:
            keys = saved["keys"].tolist()
            found = intake.rows.refill(keys)
            if found == 0 and self.new_fit:  # A new fit on new rows leaks nothing.
                self.saved, self.trained_before, clock.steps, clock.epochs = None, True, 0, 0
                self._history.clear()
                notices.warn("trained", checkpoint.TRAINED_BEFORE)
                return self.intake(batch, indices, source)
            if found < len(keys):
                raise checkpoint.other_data(found, len(keys))
            intake.counts.load_state_dict(saved["counts"])
            intake.rows.largest_batch = saved["counts"]["most"] or intake.rows.largest_batch
        return intake

    def follow(
        self,
        intake: Intake,
        ids: Tensor,
        context: StepContext,
        late: bool,
        metric: GeneralizationError,
    ) -> Following | None:
        """None if the step gives no loss for the batch with these ids."""
        recorder, options, (_, ranks, _, notices) = self._recorder, self._options, self._shared
        recorder.scratch.load_weights()
        experiment = first_experiment(recorder.scratch, intake.rows, context, ids)
        if not all(ranks.gather(experiment is not None)) or experiment is None:
            return None
        scorer = study(experiment, options, ranks, notices)
        if scorer.objective is None and (causes := needs_predictions(experiment, options)):
            raise UnsupportedSetupError(causes)
        run = Run(recorder.training, intake, recorder.scratch, scorer, *self._shared)
        state = self.saved and self.saved["methods"]
        methods = Methods(run, experiment, options, recorder.optimizer, late, state)
        if state:
            methods.load_state_dict(state, context, self.same_optimizer)
        elif options.ensemble and methods.folds:
            ensembles.start_apart(run, methods.folds, options.ensemble, self.trained_before)
        if recorder.training.averaged is not None and not methods.folds:
            notices.warn(
                "averaging",
                "The Onsager methods describe the weights that the optimizer holds, not their "
                'average, and restore_best puts those back. For the average, use method="folds".',
            )
        estimates = Estimates(run, methods, options, self._history, metric)
        estimates.averaging = bool(methods.folds and methods.folds.copies.averaging)
        self.saved = None
        return Following(run, methods, estimates)
