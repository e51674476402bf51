"""What the user can ask of a run, during it and afterwards."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from torch import nn
from torch.optim import Optimizer

from torch_gen_est.base.devices import CPU, default_device
from torch_gen_est.base.errors import Notices, UnsupportedSetupError
from torch_gen_est.base.format import FORMAT
from torch_gen_est.base.nest import copy_to
from torch_gen_est.base.table import Table
from torch_gen_est.ensemble.building import build
from torch_gen_est.ensemble.link import Link
from torch_gen_est.ensemble.members import loads_strictly
from torch_gen_est.ensemble.module import Ensemble
from torch_gen_est.metric import GeneralizationError
from torch_gen_est.onsager.record import OnsagerRecord
from torch_gen_est.results.estimate import recall
from torch_gen_est.results.history import History
from torch_gen_est.results.out_of_sample import OutOfSample, onsager_record, out_of_sample
from torch_gen_est.results.report import Figure, Members, report
from torch_gen_est.results.scorecard import Run, Scorecard
from torch_gen_est.results.search import Candidate, rank_candidates
from torch_gen_est.step.optimizers import averages

if TYPE_CHECKING:
    from torch_gen_est.engine.engine import Engine
    from torch_gen_est.engine.options import Options


class _Ending(NamedTuple):
    """What is kept of an engine once its run is over."""

    state: dict[str, Any]
    model: nn.Module | None = None
    run: Run | None = None
    method: str | None = None
    description: str | None = None
    reason: str | None = None


class Result:
    """The results of one run. The callback and ``Tracker`` both answer from one of these.

    They describe the weights that are in the model: the last, or after ``restore_best`` the best.

    Attributes:
        restored: Whether the best weights have been put back.
        stopped: The refusal that ended the estimate before the run ended, if one did.
    """

    def __init__(self, options: "Options", history: History, metric: GeneralizationError) -> None:
        self.options, self.history, self.metric = options, history, metric
        self.restored = False
        self.stopped: UnsupportedSetupError | None = None
        self._engine: Engine | None = None
        self._ending = _Ending({})

    def follow(self, engine: "Engine") -> None:
        """Answer from this engine until :meth:`end`."""
        self._engine = engine

    def recall(self, state: dict[str, Any], model: nn.Module) -> None:
        """Answer from the checkpoint of a run of this model that is complete."""
        self.history.load_state_dict(state["history"], Notices())
        recall(self.metric, self.history.latest)
        self._ending = _Ending(state, model)

    def end(self, keep: bool) -> None:
        """Let go of the engine and the device. With ``keep``, its results stay readable."""
        engine = self._engine
        if engine is None:
            return
        state, run = {}, None
        if keep and not self.stopped:
            state, run = engine.state_dict(), self._run()
            state = run.park(state) if run else copy_to(state, CPU, share=True)
        self._engine = None
        self._ending = _Ending(state, None, run, engine.method, engine.description, engine.reason)
        self.history.park(state.get("history"))
        engine.close()

    @property
    def has_ended(self) -> bool:
        return self._engine is None

    @property
    def method(self) -> str | None:
        if self.stopped:
            return None
        return (self._engine or self._ending).method

    @property
    def description(self) -> str | None:
        return (self._engine or self._ending).description

    @property
    def best_step(self) -> int | None:
        return self.history.best.step if self.history.best else None

    def state_dict(self) -> dict[str, Any]:
        """The state for a checkpoint. Every rank must call it."""
        if self.stopped:
            return {"format": FORMAT, "stopped": self.stopped.causes[0].problem}
        return self._engine.state_dict() if self._engine else self._ending.state

    def restore_best(self, model: nn.Module, optimizers: Sequence[Optimizer]) -> bool:
        """Put the best step's weights into the model. Returns False if none were kept."""
        if self.history.best_weights is None:
            return False
        for optimizer in filter(averages, optimizers):
            # Such an optimizer goes to evaluation mode now, or a later call would move the weights.
            optimizer.eval()  # type: ignore[attr-defined]
        model.load_state_dict(self.history.best_weights, strict=loads_strictly(model))
        self.restored = True
        return True

    def out_of_sample(self, batch: Any) -> OutOfSample:
        with default_device(CPU):
            return out_of_sample(self.scorecard(), batch)

    def onsager(self, batch: Any) -> OnsagerRecord:
        card = self.scorecard()
        estimate = card.estimate
        if estimate.folds is not None:
            raise RuntimeError(self._why_folds(estimate.step))
        if estimate.onsager is None:
            raise RuntimeError(
                f"The estimate of step {estimate.step} is from the checkpoint of an earlier "
                "release, which kept no such record. Train anew, or without restore_best."
            )
        with default_device(CPU):
            return onsager_record(card, batch)

    def error_interval(self, coverage: float) -> tuple[float, float]:
        self.check_estimate()
        return self.history.error_interval(self.restored, coverage)

    def scorecard(self) -> Scorecard:
        """Each row's result, for the weights that are in the model."""
        self.check_estimate()
        history, run = self.history, self._run()
        if run is None:
            raise RuntimeError(
                "This callback holds the history of a run but not its rows: it was pickled, or "
                "resumed a run that was complete. Resume for at least one more step; or ask in "
                "the process that trains, and keep the answer."
            )
        estimate = history.best if self.restored else history.latest
        assert estimate is not None
        if estimate.withheld:
            raise RuntimeError("Each row's results are not saved. Ask after the next estimate.")
        return Scorecard(estimate, run, history.best_copies if self.restored else run.copies)

    def summary(self) -> Table[str, Figure]:
        card, members = self.scorecard(), None
        if self.options.ensemble:
            parts = self.state_dict()["ensemble"]
            link = Link(*parts["link"]) if parts.get("link") else None
            members = Members(self._member_weights(parts), link)
        with default_device(CPU):
            return report(card, self.history, self.method, self.options.metrics, members)

    def candidates(self) -> Table[str, Candidate]:
        if not self.options.search:
            raise RuntimeError("There are no candidates unless you train with search=.")
        with default_device(CPU):
            return rank_candidates(self.history, self.scorecard())

    def ensemble(self) -> Ensemble:
        if not self.options.ensemble:
            raise RuntimeError("There is no ensemble unless you train with ensemble=True.")
        self.check_estimate()
        state, run = self.state_dict(), self._run()
        model = run.scorer.runner.model if run else self._ending.model
        if "ensemble" not in state or model is None:
            raise RuntimeError(
                "This callback was pickled, which keeps the history of a run but not its copies. "
                "Save the ensemble itself, or resume from a checkpoint."
            )
        parts, best = state["ensemble"], self.restored
        estimate = vars(self.history.best if best else self.history.latest)
        return build(parts, state["frozen"], self._member_weights(parts), estimate, best, model)

    def _member_weights(self, parts: dict[str, Any]) -> list[Any]:
        """Return the ``state_dict`` of the model as the fit left it, and then of each copy."""
        if self.restored:
            return [self.history.best_weights, *(self.history.best_copies or ())]
        return parts["weights"]

    def _run(self) -> Run | None:
        """Return what is known of the rows: from the engine, or as it was when that ended."""
        engine = self._engine
        if engine is None:
            return self._ending.run
        scorer, folds, context = engine.scorer, engine.folds, engine.context
        if scorer is None or context is None:
            return None
        assignment = copies = None
        if folds:
            with engine.own_work():
                assignment = folds.assignment()
                if scorer.profile.loss is None:
                    copies = scorer.weights.state_dicts(folds.deployed(context))
        return Run(scorer, context, engine.target, assignment, copies)

    def _why_folds(self, step: int) -> str:
        """Say what kept the estimate of this step from the Onsager method, and what to do."""
        if self.options.method == "folds":
            reason = 'You passed method="folds".'
        elif self.method == "folds" and (cause := (self._engine or self._ending).reason):
            reason = f'The run uses method="folds": {cause}.'
        else:
            reason = 'Under method="auto" the folds give the estimates of the first epoch.'
        options = self.options
        need_folds = {
            "ensemble=": options.ensemble,
            "validate=": options.validate,
            "search=": options.search,
            "groups=": options.groups is not None,
            "the list in folds=": options.given_folds is not None,
        }
        given = " and ".join(name for name, is_given in need_folds.items() if is_given)
        drop = f", and drop {given}" if given else ""
        return (
            f"The estimate of step {step} is by folds, so it has no Onsager quantities. {reason} "
            f'For them, pass method="onsager"{drop}. That method needs torch.optim.SGD on a plain '
            "MLP, and names whatever else stands in its way."
        )

    def check_estimate(self) -> None:
        """Raise unless there is an estimate of the weights that are in the model."""
        if self.stopped:
            raise RuntimeError("The estimate stopped before the fit did.") from self.stopped
        if self.history.latest is None:
            raise no_estimate()


def no_estimate() -> RuntimeError:
    return RuntimeError(
        'There is no estimate in this process. Fit first; under "ddp_spawn" results stay in the '
        'workers, so read trainer.callback_metrics or use strategy="ddp".'
    )
