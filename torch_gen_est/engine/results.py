"""What the user can ask of a run, during it and afterwards."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import nn
from torch.optim import Optimizer

from torch_gen_est.base.devices import CPU, default_device
from torch_gen_est.base.errors import Notices, UnsupportedSetupError
from torch_gen_est.base.nest import copy_to
from torch_gen_est.base.table import Table
from torch_gen_est.engine import checkpoint, ensembles
from torch_gen_est.engine.engine import Engine
from torch_gen_est.engine.history import History
from torch_gen_est.engine.options import Options

# Pickles of earlier releases look for ``OutOfSample`` in this module.
from torch_gen_est.engine.out_of_sample import OutOfSample, RowLookup
from torch_gen_est.engine.report import Figure, Members, report
from torch_gen_est.engine.scorecard import Scorecard
from torch_gen_est.engine.scoring import recall
from torch_gen_est.ensemble.link import Link
from torch_gen_est.ensemble.module import Ensemble
from torch_gen_est.ensemble.parts import loads_strictly
from torch_gen_est.metric import GeneralizationError
from torch_gen_est.onsager.record import OnsagerRecord
from torch_gen_est.replica.optimizers import averages
from torch_gen_est.watch.live import LiveRun


class _Ending(NamedTuple):
    """What is kept of an engine once its run is over."""

    state: dict[str, Any]
    rows: RowLookup | None = None
    method: str | None = None
    description: str | None = None


class Result:
    """The results of one run. The callback and ``Tracker`` both answer from one of these.

    They describe the weights that are in the model: the last, or after ``restore_best`` the best.

    Attributes:
        restored: Whether the best weights have been put back.
        stopped: The refusal that ended the estimate before the run ended, if one did.
    """

    def __init__(self, options: Options, history: History, metric: GeneralizationError) -> None:
        self.options, self.history, self.metric = options, history, metric
        self.restored = False
        self.stopped: UnsupportedSetupError | None = None
        self._engine: Engine | None = None
        self._ending = _Ending({})
        self._describe: Callable[[], LiveRun] | None = None

    def follow(self, engine: Engine, describe: Callable[[], LiveRun]) -> None:
        """Answer from this engine until :meth:`end`. ``describe`` gives the model to copy."""
        self._engine, self._describe = engine, describe

    def recall(self, state: dict[str, Any], describe: Callable[[], LiveRun]) -> None:
        """Answer from the checkpoint of a run that is complete."""
        self.history.load_state_dict(state["history"], Notices())
        recall(self.metric, self.history.latest)
        self._ending, self._describe = _Ending(state), describe

    def end(self, keep: bool) -> None:
        """Let go of the engine and the device. With ``keep``, its results stay readable."""
        engine = self._engine
        if engine is None:
            return
        engine.release()
        state, rows = {}, None
        if keep and not self.stopped:
            state, rows = copy_to(engine.state_dict(), CPU, share=True), engine.row_lookup()
        self._engine, self._ending = None, _Ending(state, rows, engine.method, engine.description)
        if rows:
            rows.park()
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
            return checkpoint.stopped(self.stopped.causes[0].problem)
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
        self.check_estimate()
        return self._rows().out_of_sample(self.history, self.restored, batch)

    def onsager(self, batch: Any) -> OnsagerRecord:
        self.check_estimate()
        estimate = self.history.best if self.restored else self.history.latest
        assert estimate is not None
        rows = self._rows()
        if estimate.folds is not None:
            raise RuntimeError(self._why_folds(estimate.step))
        if estimate.onsager is None:
            raise RuntimeError(
                f"The estimate of step {estimate.step} is from the checkpoint of an earlier "
                "release, which kept no such record. Train anew, or without restore_best."
            )
        return rows.onsager(estimate, batch)

    def error_interval(self, coverage: float) -> tuple[float, float]:
        self.check_estimate()
        return self.history.error_interval(self.restored, coverage)

    def scorecard(self) -> Scorecard:
        """Each row's result, for the weights that are in the model."""
        self.check_estimate()
        history, rows = self.history, self._rows()
        estimate = history.best if self.restored else history.latest
        assert estimate is not None
        return Scorecard(estimate, rows, history.best_copies if self.restored else rows.copies)

    def summary(self) -> Table[str, Figure]:
        card, history, members = self.scorecard(), self.history, None
        if self.options.ensemble:
            parts = self.state_dict()["ensemble"]
            best: list[Any] = [history.best_weights, *(history.best_copies or ())]
            link = Link(*parts["link"]) if parts.get("link") else None
            members = Members(best if self.restored else parts["weights"], link)
        with default_device(CPU):
            return report(card, history, self.method, self.options.metrics, members)

    def ensemble(self) -> Ensemble:
        if not self.options.ensemble:
            raise RuntimeError("There is no ensemble unless you train with ensemble=True.")
        self.check_estimate()
        state = self.state_dict()
        if "ensemble" not in state or self._describe is None:
            raise RuntimeError(
                "This callback was pickled, which keeps the history of a run but not its copies. "
                "Save the ensemble itself, or resume from a checkpoint."
            )
        frozen = state.get("frozen", [])
        return ensembles.build(
            state["ensemble"], frozen, self.history, self.restored, self._describe()
        )

    def _rows(self) -> RowLookup:
        rows = self._engine.row_lookup() if self._engine else self._ending.rows
        if rows is None:
            raise RuntimeError(
                "This callback holds the history of a run but not its rows: it was pickled, or "
                "resumed a run that was complete. Resume for at least one more step; or ask in "
                "the process that trains, and keep the answer."
            )
        return rows

    def _why_folds(self, step: int) -> str:
        """Say what kept the estimate of this step from the Onsager method, and what to do."""
        if self.options.method == "folds":
            reason = 'You passed method="folds".'
        elif self.method == "folds" and self.description:
            reason = f"The run uses {self.description.partition(' The estimate is ')[0]}"
        else:
            reason = 'Under method="auto" the folds give the estimates of the first epoch.'
        options = self.options
        need_folds = {
            "ensemble=": options.ensemble,
            "validate=": options.validate,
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
