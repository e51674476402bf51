"""Which method runs: folds, or the Onsager correction."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch

from torch_gen_est.base.errors import START_OVER, Cause, Notices, UnsupportedSetupError, refusal
from torch_gen_est.base.memory import MemoryBudget
from torch_gen_est.base.ranks import Ranks
from torch_gen_est.engine.options import Options
from torch_gen_est.folds.joint import ELEMENTWISE
from torch_gen_est.folds.method import Folds
from torch_gen_est.folds.search import candidates
from torch_gen_est.onsager.method import MEMORY, Onsager, OnsagerSettings
from torch_gen_est.step.lending import AVERAGE, Context
from torch_gen_est.step.record import Clock, Hook, Step
from torch_gen_est.step.scoring import Scorer
from torch_gen_est.step.taps import RETURN_THE_DICT

USE_FOLDS = 'use method="folds", which covers this'
_SUITS_ONSAGER = "this is SGD on an MLP, with features inside the method's regime"


class Methods:
    """Holds the method that runs, and passes the user's steps on to it.

    While ``"auto"`` runs the Onsager method, the folds only keep a list of the steps. If that
    method ever gives up, they catch up from the start.

    Args:
        step: The first step, which the user is about to take.
        saved: The methods' state in an earlier run that this one continues.

    Attributes:
        copies: The folds, even while they only keep their list.
        folds: The same, but only if they give the estimate.
        reason: Why this method runs.
    """

    def __init__(
        self,
        scorer: Scorer,
        options: Options,
        step: Step,
        services: tuple[Clock, Ranks, MemoryBudget, Notices],
        saved: dict[str, Any] | None,
    ) -> None:
        self._scorer, self._is_resumed, self._budget = scorer, saved is not None, services[2]
        self._name = "paper" if options.method == "paper" else "onsager"
        self._watching = ExitStack()
        self.onsager: Onsager | None = None
        is_auto, need = options.method == "auto", _need_for_folds(scorer, options)
        self.reason = (need or _SUITS_ONSAGER) if is_auto else "as asked"
        tries_onsager = not need if is_auto else options.method != "folds"
        if saved:
            self.reason = saved["reason"] or self.reason
            tries_onsager = "folds" not in saved["estimators"]
            if tries_onsager and is_auto and need:
                raise refusal(f"{need}, and folds cannot join a run late", START_OVER)
        self.copies: Folds | None = None
        if not tries_onsager or (is_auto and not saved):
            tried = (
                saved["candidates"]
                if saved
                else candidates(options.search, scorer.runner.optimizers)
            )
            self.copies = Folds(options.folds, options.seed, tried, scorer, *services)
        self.folds = None if tries_onsager else self.copies
        if tries_onsager:
            settings = OnsagerSettings(
                self._name == "paper", self.copies is not None, options.blocks, options.tracked_rows
            )
            with self.trying_onsager():
                if causes := _onsager_objections(scorer):
                    raise UnsupportedSetupError(causes)
                self.onsager = Onsager(scorer, settings, step, *services)

    @property
    def name(self) -> str:
        return self._name if self.onsager else "folds"

    def watch(self, step: Step) -> None:
        """Let the Onsager method watch a step that the user is about to take."""
        assert self.onsager is not None
        with self.trying_onsager():
            self._watching.enter_context(self.onsager.watch(step))

    def end(self, step: Step | None) -> None:
        """Stop watching. The user has taken this step, or with None it was broken off."""
        self._watching.close()
        if self.onsager and step:
            with self.trying_onsager(), torch.autograd.set_detect_anomaly(False):
                self.onsager.follow(step)
            if self.onsager and self.copies:
                self.copies.shrink()

    def add_hook(self, hook: Hook) -> Folds:
        """Note a hook that has changed the weights, which only the folds can follow."""
        self.need_folds("a hook changes the weights")
        assert self.copies is not None
        self.copies.add_hook(hook)
        return self.copies

    def end_epoch(self, context: Context) -> None:
        if self.onsager:
            with self.trying_onsager():
                self.onsager.end_epoch(context)
        if self.copies:
            self.copies.end_epoch()

    def need_folds(self, problem: str) -> None:
        """Give the Onsager method up, if it runs. That is a refusal unless folds can take over."""
        if self.onsager:
            self._give_up_onsager(refusal(problem, USE_FOLDS))

    def state_dict(self) -> dict[str, Any]:
        method = self.onsager or self.copies
        assert method is not None
        return {
            "reason": self.reason,
            "candidates": self.copies.candidates if self.copies else [{}],
            "estimators": {self.name: method.state_dict()},
        }

    def load_state_dict(self, state: dict[str, Any], step: Step, same_optimizer: bool) -> None:
        own = state["estimators"][self.name]
        if self.onsager:
            self.onsager.load_state_dict(own, step.context, same_optimizer)
        elif self.copies:
            self.copies.load_state_dict(own, same_optimizer)

    @contextmanager
    def trying_onsager(self) -> Iterator[None]:
        """Give the Onsager method up if it refuses inside."""
        try:
            yield
        except UnsupportedSetupError as error:
            self._give_up_onsager(error)

    def _give_up_onsager(self, error: UnsupportedSetupError) -> None:
        self._watching.close()
        if self.copies is None:
            causes = error.causes
            if self._is_resumed:  # The remedy is folds, and those cannot join late.
                causes = [
                    Cause(problem, f"{START_OVER}, and {remedy}") for problem, remedy in causes
                ]
            raise type(error)(causes, f'method="{self._name}" cannot follow this run') from error
        self.onsager, self.reason = None, "; ".join(problem for problem, _ in error.causes)
        self.folds = self.copies
        self._budget.release(MEMORY)


def _need_for_folds(scorer: Scorer, options: Options) -> str | None:
    """Say why ``"auto"`` need not even try the Onsager method, or None if it should."""
    runner = scorer.runner
    optimizer = type(runner.optimizers[0])
    is_other_optimizer = optimizer in ELEMENTWISE and optimizer is not torch.optim.SGD
    reasons = {
        "ensemble= needs a copy of the model for each fold": options.ensemble,
        "validate=True needs a copy of the model for each fold": options.validate,
        "search= needs copies of the model for each candidate": options.search,
        "groups= holds related rows out together": options.groups is not None,
        "folds= gives each row its fold": options.given_folds is not None,
        "the step is followed as a black box": scorer.profile.loss is None,
        "gradients may be clipped": runner.clips,
        "the module optimizes manually": runner.manual,
        "the weights are averaged": any(name.startswith(AVERAGE) for name in runner.names),
        f"the optimizer ({optimizer.__name__}) is not SGD": is_other_optimizer,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def _onsager_objections(scorer: Scorer) -> list[Cause]:
    """List what keeps the Onsager method from even looking at a run."""
    causes = []
    if scorer.profile.loss is None:
        problem = "the step's loss was not recognised as a mean over rows (RMSE is not one)"
        causes.append(Cause(problem, f'use method="folds"; or {RETURN_THE_DICT}, and pass loss='))
    if len(scorer.runner.optimizers) > 1:
        causes.append(Cause("there are several optimizers", USE_FOLDS))
    return causes
