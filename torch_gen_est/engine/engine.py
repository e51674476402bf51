"""The order of events: batches and hooks come in, and estimates come out."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_gen_est.base import private
from torch_gen_est.base.devices import CPU, default_device
from torch_gen_est.base.errors import (
    START_OVER,
    Notices,
    UnsupportedSetupError,
    UsersCodeError,
    refusal,
)
from torch_gen_est.base.format import FORMAT
from torch_gen_est.base.memory import MemoryBudget
from torch_gen_est.base.randomness import RandomState
from torch_gen_est.base.ranks import Ranks
from torch_gen_est.engine import checkpoint
from torch_gen_est.engine.description import describe
from torch_gen_est.engine.estimates import Estimates, check_arguments
from torch_gen_est.engine.methods import Methods
from torch_gen_est.engine.options import Options
from torch_gen_est.ensemble.starts import own_starts
from torch_gen_est.folds.method import Folds
from torch_gen_est.folds.shadow import unexplained
from torch_gen_est.metric import GeneralizationError
from torch_gen_est.results.estimate import Estimate, recall
from torch_gen_est.results.history import History
from torch_gen_est.rows.batches import clone
from torch_gen_est.rows.by_content import ContentRows
from torch_gen_est.rows.by_index import IndexedRows
from torch_gen_est.rows.choice import start_rows
from torch_gen_est.rows.labels import Labeller
from torch_gen_est.rows.source import Source
from torch_gen_est.step.lending import Context
from torch_gen_est.step.objections import model_objections
from torch_gen_est.step.optimizers import parameters_of, settings_of
from torch_gen_est.step.probe import Probe
from torch_gen_est.step.record import Clock, Hook, Step
from torch_gen_est.step.runner import Runner
from torch_gen_est.step.scoring import Scorer
from torch_gen_est.step.trained import ALREADY_FIT, starts_fitted
from torch_gen_est.step.weights import Weights

_MID_STEP = "the copies were interrupted in the middle of a step"


class _Earlier(NamedTuple):
    """A saved state to go on from, and the hooks that have changed the weights since.

    Unless ``is_resumed``, it is that of the model's last fit, and the optimizers are new.
    """

    state: dict[str, Any]
    is_resumed: bool
    hooks: list[Hook]


class Engine:
    """Follows a training loop. For each batch call :meth:`begin_batch` and :meth:`end_batch`.

    After an ``UnsupportedSetupError`` an engine is of no further use.

    Attributes:
        scorer: It is None until the first batch.
        context: What the latest step that gave a loss could see. Rows are scored in it.
        trained_before: Whether the first weights are known to have been trained.
    """

    def __init__(
        self,
        new_runner: Callable[[], Runner],
        options: Options,
        ranks: Ranks,
        history: History,
        metric: GeneralizationError,
    ) -> None:
        self.options, self.notices = options, Notices(silent=ranks.rank > 0)
        self.scorer: Scorer | None = None
        self.context: Context | None = None
        self.trained_before = False
        self._new_runner, self.ranks = new_runner, ranks
        self._history, self._metric = history, metric
        self._clock, self._source = Clock(), Source()
        self._budget = MemoryBudget(options.max_memory)
        self._rows: IndexedRows | ContentRows | None = None
        self._methods: Methods | None = None
        self._estimates: Estimates | None = None
        self._earlier: _Earlier | None = None
        self._step: Step | None = None  # It is set while the user takes it.
        self._context_before: Context | None = None
        self._failure: UsersCodeError | None = None
        self._norms: Tensor | None = None  # The weights' norms at the latest Onsager estimate.
        self._epoch_batches = self._unscored_rows = 0

    @cached_property
    def runner(self) -> Runner:
        runner = self._new_runner()
        if causes := model_objections(runner):
            raise UnsupportedSetupError(causes)
        return runner

    @property
    def folds(self) -> Folds | None:
        return self._methods.folds if self._methods else None

    @property
    def method(self) -> str | None:
        return self._methods.name if self._methods else None

    @property
    def reason(self) -> str | None:
        return self._methods.reason if self._methods else None

    @property
    def target(self) -> Tensor | None:
        return self._estimates.target if self._estimates else None

    @property
    def description(self) -> str | None:
        """The start-up message. It is None until there is an estimate."""
        if self._methods and self.scorer and self._history.latest:
            return describe(self._methods, self.scorer)
        return None

    @property
    def is_following(self) -> bool:
        """Whether there are copies, or saved ones, that a change of the weights must reach."""
        return self._methods is not None or self._earlier is not None

    @property
    def is_outdated(self) -> bool:
        """Whether the weights have changed since the latest estimate."""
        return self._estimates is not None and not self._estimates.is_current

    def read_from(self, source: Source) -> None:
        """Take the rows from this source, as the loader was built, or built anew."""
        self._source = source
        if source.reader and self.options.eval_dataset is not None:
            source.reader.evaluate_on(self.options.eval_dataset)
        if self._rows is not None:
            with self.own_work():
                if self.folds:
                    self.folds.catch_up()
                self._rows.read_from(source)

    def deliver(self, batch: Any, evaluate: bool) -> Any:
        """Return what the loop makes of a loader's batch, with its hooks on the lent model."""
        if not self.runner.has_batch_hooks:
            return self.runner.deliver(batch, evaluate)
        assert self.context is not None
        with self.runner.lend(self._weights.first, self.context, evaluate):
            return self.runner.deliver(batch, evaluate)

    def leaves_out(self, batch: Any, counters: dict[str, int], closes: bool) -> bool:
        """Whether the step will return None for a batch, while no step has given a loss yet.

        Nothing can be learnt of such a step, so it is only counted. Do not begin its batch.
        """
        runner, output = self.runner, batch
        with self.own_work(), private.eagerly(), suppress(UsersCodeError):
            own = clone(batch)
            with runner.lend(Weights(runner).first, runner.context(counters)):
                output = runner.step(own)
        self._clock.steps += closes and output is None
        return output is None

    def begin_batch(
        self, batch: Any, indices: Sequence[int] | None, counters: dict[str, int], **loop: Any
    ) -> Step | None:
        """Record a batch, as the user's step is entered. Return the record, unless that failed.

        Args:
            indices: The places of its rows in the data set, if they are known.
            loop: Further fields of the ``Step``.
        """
        context = self.runner.context(counters)
        self._context_before, self.context = self.context, context
        optimizers = self.runner.optimizers
        step = Step([], None, context, [settings_of(own) for own in optimizers], **loop)
        if self._methods is None:
            try:
                with self.own_work():
                    self._set_up(step, batch, indices)
            except UsersCodeError as error:
                if self.ranks.size > 1:  # The step would wait for ranks that are waiting for us.
                    raise
                self._failure = error  # A step that is broken is to show its own error first.
                return None
        else:
            self._admit(step, batch, indices)
        methods = self._methods
        assert methods is not None
        if methods.copies:
            if methods.copies.mid_step:
                raise refusal(_MID_STEP, START_OVER)
            methods.copies.begin(step, optimizers, self._prepare_folds)
        if methods.onsager:
            methods.watch(step)
        self._step, self._edits = step, private.edits(self._last_trained)
        return step

    def note_no_loss(self) -> None:
        """Note that the user's step has returned None. Rows are then scored as before it."""
        self.context = self._context_before or self.context

    def end_batch(self) -> None:
        """Note that the user has taken the step."""
        step, self._step = self._step, None
        if self._failure:
            raise self._failure
        if not (step and self._methods and self._estimates):
            return
        if self._methods.onsager:
            self._methods.end(step)
        self._clock.steps += step.updates if step.closes else 0
        self._epoch_batches += 1
        self._unscored_rows += len(step.ids_by_rank[0]) * self.ranks.size
        self._estimates.is_current = False
        if (folds := self._methods.folds) and folds.is_due:
            with self.own_work():
                folds.catch_up()
        rows = self._rows
        if not self._source.sized and isinstance(rows, ContentRows) and rows.has_come_round():
            self.end_epoch()

    def add_hook(self, hook: Hook, may_wait: bool) -> None:
        """Note that a hook has changed the weights. Unless it may wait, repeat and check it now."""
        if self._methods and self._estimates:
            folds = self._methods.add_hook(hook)
            self._estimates.is_current = False
            if not may_wait:
                with self.own_work():
                    folds.catch_up()
        elif self._earlier:
            self._earlier.hooks.append(hook)

    def end_epoch(self) -> None:
        """End the epoch, unless no batch has come since the last call."""
        if not (self._epoch_batches and self._methods and self._estimates and self.context):
            return
        assert self._rows is not None
        self._rows.end_epoch()
        if self._methods.onsager:
            with self.own_work():
                self._methods.end_epoch(self.context)
        else:
            self._methods.end_epoch(self.context)
        self._estimates.is_current &= self._clock.epochs > 0  # It is marked as incomplete.
        self._clock.epochs, self._epoch_batches = self._clock.epochs + 1, 0

    def check_stream_ended(self) -> None:
        """Refuse a loader with no length whose rows have not come back, as the steps run out."""
        if isinstance(self._rows, ContentRows) and not (self._source.sized or self._clock.epochs):
            raise self._rows.endless()

    def check_at_rest(self) -> None:
        """Refuse if the weights have changed since the estimate, by no hook that we know of."""
        if self._step or self.is_outdated:
            return
        if self.folds:
            self.folds.lanes.check_at_rest(self._clock.steps)
        elif self._norms is not None and not checkpoint.has_norms(self.runner.model, self._norms):
            raise unexplained(self._clock.steps)

    def estimate(self) -> Estimate | None:
        """Return the estimate for the weights as they stand. It is None before the first step."""
        estimates = self._estimates
        if estimates and self.context and not estimates.is_current and self._step is None:
            with self.own_work():
                estimates.add(self.context)
            self._unscored_rows = 0
            self._norms = None if self.folds else checkpoint.norms(self.runner.model)
        return self._history.latest

    def amend(self, values: dict[str, float]) -> None:
        """Add the values of a validation to the current estimate."""
        if self.estimate() and self._estimates and self.context:
            with self.own_work():
                self._estimates.amend(values, self.context)

    def is_worth_scoring(self) -> bool:
        """Whether training has used enough rows since the last estimate to dwarf another's cost."""
        return self._rows is not None and 2 * self._unscored_rows >= len(self._rows)

    def recover(self, has_stepped: bool) -> None:
        """Deal with a step that an exception has cut short.

        It counts if the loop says that it ``has_stepped``, or if the last weight was updated.
        """
        if self._step and self._methods:
            if not has_stepped and private.edits(self._last_trained) != self._edits:
                has_stepped, self._step.updates = True, 0  # The loop's own count has not risen.
            if self._methods.copies:
                self._methods.copies.trust(drop_last=not has_stepped)
            if has_stepped:
                self.end_batch()
            self._methods.end(None)
        self._step = None

    def close(self) -> None:
        """Let go of the copies, and of whatever else is on the device."""
        if self._methods and self.scorer:
            self._methods.end(None)
            self.scorer.forget_traces()
        self._methods = self._estimates = None

    def state_dict(self) -> dict[str, Any]:
        """Return the state for a checkpoint, which is empty at first. Every rank must call it."""
        methods, estimates = self._methods, self._estimates
        if not (methods and estimates and self.context and self._rows is not None):
            return self._earlier.state if self._earlier else {}
        if methods.folds and methods.folds.mid_step:
            return {"format": FORMAT, "stopped": _MID_STEP}
        self.end_batch()  # A callback that runs before ours may save as the batch ends.
        with self.own_work():
            estimates.mark_loss()
            parts = estimates.ensemble_parts(self.context) if self.options.ensemble else None
            return {
                "format": FORMAT,
                "identity": checkpoint.identity(self.runner.model, self.options),
                "steps": self._clock.steps,
                "epochs": self._clock.epochs,
                "trained_before": self.trained_before,
                "norms": checkpoint.norms(self.runner.model),
                "rows": self._rows.state_dict(),
                "methods": methods.state_dict(),
                "history": self._history.state_dict(),
                "frozen": self._weights.frozen_names(),
                **({"ensemble": parts} if parts else {}),
            }

    def load_state_dict(self, state: dict[str, Any], is_resumed: bool) -> None:
        """Go on from ``state``. Most of it is used at the next batch, which brings the rows."""
        self._earlier = _Earlier(state, is_resumed, [])
        self._clock.steps, self._clock.epochs = state["steps"], state["epochs"]
        self.trained_before = state["trained_before"]
        self._history.load_state_dict(state["history"], self.notices)
        recall(self._metric, self._history.latest)

    @contextmanager
    def own_work(self) -> Iterator[None]:
        """Inside, torch has its plain settings, and no random draw leaves a trace."""
        reader = self._source.reader
        generators = [*self.runner.generators, *(reader.generators if reader else ())]
        with ExitStack() as stack:
            if torch.is_anomaly_enabled() or not torch.is_grad_enabled():
                stack.enter_context(torch.inference_mode(False))
                stack.enter_context(torch.enable_grad())
                stack.enter_context(torch.autograd.set_detect_anomaly(False))
            with default_device(CPU), RandomState(self.runner.device, generators):
                yield

    def _prepare_folds(self) -> None:
        methods = self._methods
        if methods and methods.copies and methods.copies.is_renewed:
            methods.need_folds("the optimizer was replaced or reset")
        if self.folds:
            with self.own_work():
                self.folds.prepare()

    def _admit(self, step: Step, batch: Any, indices: Sequence[int] | None) -> None:
        """Give a batch's rows their ids."""
        assert self._rows is not None
        step.ids_by_rank = self._rows.admit(batch, indices)
        if self._rows.table is None:
            step.batch = clone(batch)
            if self._methods:
                self._methods.need_folds("the rows are not fixed tensors, as under augmentation")

    def _set_up(self, step: Step, batch: Any, indices: Sequence[int] | None) -> None:
        """Start on the rows, probe the step, and build the methods."""
        options, ranks, runner, context = self.options, self.ranks, self.runner, step.context
        self._weights, self._last_trained = Weights(runner), parameters_of(runner.optimizers)[-1]
        rows = self._rows = self._start_rows(batch, indices)
        if options.eval_dataset is not None and not isinstance(rows, IndexedRows):
            raise refusal(
                "eval_dataset= is matched to the rows by index, and these rows have none",
                "use one DataLoader over a data set with indices, or drop eval_dataset=",
            )
        self._admit(step, batch, indices)
        probe = Probe(runner, self._weights, rows, options.loss, options.target, self.notices)
        scorer = Scorer(runner, self._weights, rows, probe.profile(context))
        check_arguments(scorer.profile, options)
        saved = self._earlier.state["methods"] if self._earlier else None
        if not saved and (self.trained_before or starts_fitted(scorer, context)):
            self.trained_before = True
            self.notices.warn("trained", ALREADY_FIT)
        scorer.weights.were_fitted = self.trained_before
        services = self._clock, ranks, self._budget, self.notices
        methods = Methods(scorer, options, step, services, saved)
        if saved and self._earlier:
            methods.load_state_dict(saved, step, same_optimizer=self._earlier.is_resumed)
            for hook in self._earlier.hooks:
                folds = methods.add_hook(hook)
                folds.trust()  # The shadow starts from weights that have been through the hook.
                folds.catch_up()
        elif options.ensemble and methods.folds:
            how = options.ensemble, options.folds, self.trained_before
            methods.folds.own_starts = partial(
                own_starts, scorer, context, *how, ranks, self.notices
            )
        results = self._history, self._metric, self._clock, ranks, self.notices
        self._estimates = Estimates(scorer, probe, methods, options, *results)
        self.scorer, self._methods, self._earlier = scorer, methods, None

    def _start_rows(self, batch: Any, indices: Sequence[int] | None) -> IndexedRows | ContentRows:
        """Read the rows. A fit with none of the last fit's rows cannot leak, and starts anew."""
        options, earlier = self.options, self._earlier
        if earlier:
            checkpoint.check_identity(earlier.state, self.runner.model, options)
        saved = earlier.state["rows"] if earlier else None
        labeller = partial(
            Labeller, options.groups, options.given_folds, options.target, self.notices
        )
        services = self.ranks, self._budget, self.notices
        device = self.runner.device
        rows = start_rows(batch, indices, self._source, labeller, device, services, saved)
        if earlier and saved and rows.unmet:
            expected = len(saved["keys"])
            if earlier.is_resumed or rows.unmet < expected:
                raise checkpoint.other_data(expected - rows.unmet, expected)
            self._earlier, self._clock.steps, self._clock.epochs = None, 0, 0
            self._history.clear()
            self.notices.warn(
                "trained",
                "This fit has none of the last fit's rows, so the estimate starts anew. It is too "
                "low if they are the same rows in another form.",
            )
            return self._start_rows(batch, indices)
        return rows
