"""Which method runs."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch

from torch_gen_est.base.blame import is_user_error
from torch_gen_est.base.devices import checked_on_cpu
from torch_gen_est.base.errors import START_OVER, Cause, UnsupportedSetupError
from torch_gen_est.base.memory import MemoryBudget
from torch_gen_est.base.ranks import Ranks
from torch_gen_est.engine.options import Options
from torch_gen_est.folds.method import Folds
from torch_gen_est.folds.stacked.joint import ELEMENTWISE
from torch_gen_est.method import Method
from torch_gen_est.onsager.assumptions import cause, objections
from torch_gen_est.onsager.method import MEMORY as ONSAGER_MEMORY
from torch_gen_est.onsager.method import Onsager
from torch_gen_est.probe.detect.given_loss import WITHOUT_LOSS
from torch_gen_est.probe.experiment import Experiment
from torch_gen_est.probe.study import RECOGNITION, Probe
from torch_gen_est.replica.step import StepRunner
from torch_gen_est.scoring.profile import StepProfile
from torch_gen_est.tape import Event, StepContext
from torch_gen_est.watch.live import LiveRun

FOLDS_MEMORY = "the fold copies"
BLACK_BOX = "the step's loss was not recognised as a mean over rows of one prediction's error"
GIVE_LOSS = (
    "pass your loss as loss=, a function of (prediction, target) that gives one value per row and "
    "takes no mean, such as lambda p, y: (p - y) ** 2 for a regression, or "
    "nn.CrossEntropyLoss(reduction='none') for a classifier's logits, with whatever masking or "
    "transposing your step does"
)


class MethodChoice:
    """Holds the method that runs. Under ``"auto"`` both run, until the first epoch has ended.

    Folds cannot join a run late, so they run from the start, and are dropped if Onsager fits.

    Args:
        reason: Why the method runs, if that is settled already.
        resumed: Whether the run continues an earlier one.

    Attributes:
        folds, onsager: Each method, while it runs.
    """

    def __init__(
        self,
        folds: Folds | None,
        reason: str | None,
        resumed: bool,
        runner: StepRunner,
        ranks: Ranks,
        budget: MemoryBudget,
    ) -> None:
        self.folds, self.reason = folds, reason
        self.onsager: Onsager | None = None
        self._onsager_name = "onsager"
        self._resumed, self._runner, self._ranks, self._budget = resumed, runner, ranks, budget

    def add_onsager(self, name: str, build: Callable[[], Onsager]) -> None:
        """Start the method ``"onsager"`` or ``"paper"``, if it can follow the run."""
        self._onsager_name = name
        with self._trying_onsager(), checked_on_cpu(self._runner.device):
            self.onsager = build()

    @property
    def name(self) -> str:
        """The method that gives the estimate."""
        return "folds" if self.folds else self._onsager_name

    @property
    def active(self) -> Method:
        method = self.folds or self.onsager
        assert method is not None
        return method

    def watch(self, hooks: ExitStack) -> None:
        """Let Onsager watch the user's step until ``hooks`` closes."""
        if self.onsager:
            with self._trying_onsager():
                hooks.enter_context(self.onsager.watch())

    def replay_onsager(self, events: Sequence[Event]) -> None:
        """Let Onsager follow the events, if it runs."""
        if self.onsager:
            with self._trying_onsager():
                self.onsager.replay(events)

    def review(self, experiment: Callable[[], Experiment]) -> None:
        """Let Onsager check its assumptions again. Folds assume nothing that is not audited."""
        if self.onsager:
            with self._trying_onsager():
                self.onsager.review(experiment())

    def use(self, profile: StepProfile) -> None:
        for method in self._running().values():
            method.use(profile)

    def prefer_onsager(self) -> None:
        """Drop the folds, if Onsager has come through a whole epoch beside them."""
        if self.folds and self.onsager:
            self.folds = None
            self.reason = "this is SGD on an MLP, with features inside the method's regime"
            self._budget.release(FOLDS_MEMORY)

    def prefer_folds(self, reason: str) -> bool:
        """Drop Onsager if the folds run beside it. Returns whether the folds run."""
        if self.folds and self.onsager:
            self._keep_folds(reason)
        return self.folds is not None

    def state_dict(self, context: StepContext) -> dict[str, Any]:
        states = {name: method.state_dict(context) for name, method in self._running().items()}
        return {"reason": self.reason, "estimators": states}

    def load_state_dict(
        self, state: dict[str, Any], context: StepContext, same_optimizer: bool
    ) -> None:
        for name, method in self._running().items():
            method.load_state_dict(state["estimators"][name], context, same_optimizer)

    def _running(self) -> dict[str, Method]:
        methods = {"folds": self.folds, self._onsager_name: self.onsager}
        return {name: method for name, method in methods.items() if method is not None}

    @contextmanager
    def _trying_onsager(self) -> Iterator[None]:
        """Give Onsager up if it refuses or fails. Where folds run beside it, they take over."""
        try:
            yield
        except UnsupportedSetupError as error:
            self._give_up_onsager(error)
        except Exception as error:
            said, by_user = f"{type(error).__name__}: {error}", is_user_error(error)
            # Other ranks would not know, and a warning that the user made an error must stay one.
            if self._ranks.size > 1 or isinstance(error, Warning) or not (by_user or self.folds):
                raise
            what = "the step cannot be run in pieces" if by_user else "the Onsager method failed"
            problem = f"{what} ({said})"
            self._give_up_onsager(UnsupportedSetupError([cause(problem)]))

    def _give_up_onsager(self, error: UnsupportedSetupError) -> None:
        if self.folds:
            self._keep_folds("; ".join(problem for problem, _ in error.causes))
            return
        causes = error.causes
        if self._resumed:  # The remedy is folds, and those cannot join late.
            causes = [Cause(problem, f"{START_OVER}, and {remedy}") for problem, remedy in causes]
        raise type(error)(causes, f'method="{self._onsager_name}" cannot follow this run') from None

    def _keep_folds(self, reason: str) -> None:
        self.onsager, self.reason = None, reason
        self._budget.release(ONSAGER_MEMORY)


def reason_for_folds(
    options: Options, profile: StepProfile, live: LiveRun, lazy_init: bool
) -> str | None:
    """Why ``"auto"`` need not even try the Onsager method, or None if it should."""
    optimizer = type(live.optimizer)
    is_other_optimizer = optimizer in ELEMENTWISE and optimizer is not torch.optim.SGD
    reasons = {
        "ensemble= needs a copy of the model for each fold": options.ensemble,
        "validate=True needs a copy of the model for each fold": options.validate,
        "groups= holds related rows out together": options.groups is not None,
        "folds= gives each row its fold": options.given_folds is not None,
        "the step is followed as a black box": profile.objective is None,
        "gradients may be clipped": live.runner.clips,
        "the module optimizes manually": live.runner.manual,
        "the weights are averaged": _keeps_an_average(live),
        "lazy layers had no weights at the first step": lazy_init,
        f"the optimizer ({optimizer.__name__}) is not SGD": is_other_optimizer,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def check_black_box(experiment: Experiment, options: Options, live: LiveRun, probe: Probe) -> None:
    """Refuse the arguments that need each row's prediction, which a black box does not give."""
    way, causes = GIVE_LOSS, []
    if experiment.rows.one_row_batches:
        way = (
            "have the data set give single rows, and the DataLoader batch them; or raise "
            "max_memory, if that is what keeps the rows from being stored"
        )
    elif not experiment.takes_any_size:
        way = "make the step work for a batch of any number of rows"
    failure = probe.setbacks.failed.get(RECOGNITION)
    if failure and options.method in ("onsager", "paper"):
        raise UnsupportedSetupError([Cause(failure.rstrip("."), 'use method="folds"')])
    if failure and (options.loss is not None or options.metrics):
        probe.notices.warn(
            "unrecognised",
            f"{failure} The estimate is what the step returns: loss= is not used, and metrics= "
            "are NaN. For another error, log it in validation_step and pass validate=True.",
        )
    elif options.loss is not None:
        problem = "loss= needs the step's prediction, which could not be read"
        remedy = WITHOUT_LOSS if experiment.takes_any_size else f"{way}; or {WITHOUT_LOSS}"
        causes.append(Cause(problem, remedy))
    elif options.metrics:
        remedy = f"{way}; or log the metric in validation_step, and pass validate=True instead"
        causes.append(Cause(f"metrics= needs each row's prediction, but {BLACK_BOX}", remedy))
    if options.method in ("onsager", "paper"):
        remedy = 'use method="folds"'
        if not options.loss:
            remedy += f"; or, if it is such a mean, {way}"
        causes += [Cause(f"{BLACK_BOX} (RMSE is not)", remedy), *objections(experiment, None, live)]
    if causes:
        raise UnsupportedSetupError(causes)


def _keeps_an_average(live: LiveRun) -> bool:
    """Whether the loop or the module keeps an average. A module's starts as a twin of a matrix."""
    matrices = [p for p in live.parameters if p.ndim > 1 and p.numel() > 1]
    has_twin = any(torch.equal(matrices[0], other) for other in matrices[1:])
    return live.averaged is not None or has_twin
