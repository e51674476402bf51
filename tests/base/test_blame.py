"""An exception in our work is laid at the right door."""

import pytest

from tests.halves import rows, small
from tests.support import ADAM, Model, any_regime, fit
from torch_gen_est import EstimateWarning, UnsupportedSetupError


def divides(*_, **__):
    raise ZeroDivisionError("a bug")


def broken(monkeypatch, name):
    """Like a real bug, it is raised in a frame of the package."""
    bug = type(divides)(divides.__code__, {"__name__": "torch_gen_est.somewhere"})
    monkeypatch.setattr(f"torch_gen_est.{name}", bug)


@any_regime
@pytest.mark.parametrize(
    "name",
    [
        "callback.fit.describe_source",
        "callback.step.loss_of",
        "callback.step.LightningStep.edit_gradients",
        "callback.step.LightningStep.deliver",
        "watch.checks.cannot_copy",
        "engine.summary.Summary.of_predictions",
        "folds.dealer.Dealer.deal",
        "rows.counts.RowCounts.end_epoch",
        "replica.step.reachable",
        "watch.optimizer.clone_optimizer",
    ],
)
def test_our_own_bug_is_called_ours_and_the_remedy_works(monkeypatch, name):
    broken(monkeypatch, name)
    options = {"gradient_clip_val": 1.0}
    with pytest.raises(UnsupportedSetupError, match="no fault of your code") as caught:
        fit(small(optimizer=ADAM), rows(), options=options)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)
    model = small(optimizer=ADAM)
    with pytest.warns(EstimateWarning, match="no fault of your code"):
        fit(model, rows(), epochs=2, options=options, on_unsupported="warn")
    assert model.trainer.global_step == 6


def test_a_step_that_fails_on_a_copy_is_named_with_its_error():
    class Fussy(Model):
        def on_after_backward(self):
            if self is not model:
                raise KeyError("only the original")

    model = small(Fussy)
    with pytest.raises(UnsupportedSetupError, match=r"repeating the training step.*KeyError"):
        fit(model, rows(), "folds")
