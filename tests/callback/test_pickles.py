"""What the release of checkpoint format 2 saved opens whole, and gives the values it gave then.

The fixtures were written by commit 3bc1623, with ``python -m tests.callback.test_pickles``. That
command never overwrites them: written by later code, they would prove nothing. The pickles
hold instances of ``tests.support.Model``, so that class must keep its name and its attributes.
"""

import pickle

import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch import Callback
from torch import nn
from torch.testing import assert_close
from torchmetrics import MeanAbsoluteError

from tests.support import ADAM, ROOT, Model, loader, mlp, trainer
from torch_gen_est import (
    Ensemble,
    EstimateWarning,
    GeneralizationError,
    GeneralizationEstimator,
    UnsupportedSetupError,
)

FIXTURES = ROOT / "tests" / "fixtures"
PICKLES = FIXTURES / "format2-objects.pkl"  # Each object's own pickle, by name.
VALUES = FIXTURES / "format2-values.pt"  # What each object gave, as plain data.
ENSEMBLE_STATE = FIXTURES / "format2-ensemble-state.pt"
CHECKPOINT = FIXTURES / "format2-ensemble.ckpt"
X, Y = torch.load(FIXTURES / "rows.pt")
LABELS = (Y[:, 0] > 0).long()
SAVED_EPOCHS, ALL_EPOCHS = 2, 4


def regressor():
    return Model(mlp(12, 2, 1), optimizer=ADAM)


def new_estimator():
    metrics = {"mae": MeanAbsoluteError()}
    return GeneralizationEstimator(folds=2, restore_best=True, metrics=metrics, ensemble=True)


def train(estimator, model, epochs, target=Y, path=None):
    trainer(estimator, epochs=epochs).fit(model, loader(X, target, batch_size=8), ckpt_path=path)
    return estimator


def of_estimator(estimator):
    return {
        "history": estimator.history,
        "best_step": estimator.best_step,
        "best_weights": dict(estimator.best_weights),
        "interval": [float(bound) for bound in estimator.error_interval()],
        "metric": estimator.metric.compute(),
    }


@torch.no_grad()
def of_ensemble(ensemble):
    members = [member(X) for member in ensemble.members]
    return {"mean": ensemble(X), "members": members, "interval": ensemble.predict_interval(X, 0.8)}


@torch.no_grad()
def of_classifiers(ensemble):
    return {"mean": ensemble(X), "sets": ensemble.predict_set(X, 0.6)}


def of_rows(rows):
    names = "prediction", "loss", "fold", "target", "probabilities"
    return {name: getattr(rows, name) for name in names}


def of_metric(metric):
    """Read the metric, and again after one more row, which needs its loss function."""
    before = metric.compute()
    metric.update(torch.tensor([2.0]), torch.tensor([1.0]), torch.zeros(1))
    return [before, metric.compute()]


READERS = {
    "estimator": of_estimator,
    "black_box_estimator": of_estimator,
    "ensemble": of_ensemble,
    "ensemble_of_classifiers": of_classifiers,
    "rows": of_rows,
    "rows_of_classifier": of_rows,
    "logged_metric": lambda metric: metric.compute(),
    "metric": of_metric,
}


def opened(name):
    return pickle.loads(pickle.loads(PICKLES.read_bytes())[name])


def recorded(name):
    return torch.load(VALUES, weights_only=True)[name]


@pytest.mark.parametrize("name", READERS)
def test_a_pickle_gives_the_recorded_values(name):
    assert_close(READERS[name](opened(name)), recorded(name))


@pytest.mark.parametrize("name", READERS)
def test_an_opened_pickle_can_be_pickled_again(name):
    assert_close(READERS[name](pickle.loads(pickle.dumps(opened(name)))), recorded(name))


def test_a_pickled_callback_fits_again_with_its_arguments():
    estimator = train(opened("estimator"), regressor(), ALL_EPOCHS)
    fresh = train(new_estimator(), regressor(), ALL_EPOCHS)
    assert_close(of_estimator(estimator), of_estimator(fresh))
    assert_close(of_ensemble(estimator.ensemble()), of_ensemble(fresh.ensemble()))


def test_an_ensemble_is_rebuilt_from_its_state():
    state = torch.load(ENSEMBLE_STATE, weights_only=True)
    assert_close(of_ensemble(Ensemble.from_state_dict(regressor(), state)), recorded("ensemble"))


@pytest.mark.parametrize(("epochs", "name"), [(SAVED_EPOCHS, "complete"), (ALL_EPOCHS, "resumed")])
def test_a_checkpoint_resumes_to_the_recorded_ensemble(epochs, name):
    estimator = train(new_estimator(), regressor(), epochs, path=CHECKPOINT)
    found = [of_estimator(estimator), of_ensemble(estimator.ensemble())]
    assert_close(found, recorded(name), rtol=1e-4, atol=1e-6)  # The run is in single precision.


@pytest.mark.parametrize("name", ["refusal", "refusal_for_memory"])
def test_a_pickled_refusal_keeps_its_message_and_causes(name):
    error, expected = opened(name), recorded(name)
    assert isinstance(error, UnsupportedSetupError)
    assert str(error) == expected["message"]
    assert [[cause.problem, cause.remedy] for cause in error.causes] == expected["causes"]


def test_a_pickled_warning_keeps_its_class():
    assert type(opened("warning")) is EstimateWarning


class Saving(Callback):
    """Saves before ``restore_best`` puts earlier weights in the model."""

    def on_train_end(self, trainer, pl_module):
        trainer.save_checkpoint(CHECKPOINT)


def refusal_of(**arguments):
    with pytest.raises(UnsupportedSetupError) as caught:
        train(GeneralizationEstimator(**arguments), regressor(), 1)
    return caught.value


def objects_to_pickle():
    estimator = train(new_estimator(), regressor(), ALL_EPOCHS)
    black_box = GeneralizationEstimator(folds=2, restore_best=True)
    train(black_box, Model(mlp(12, 2, 1), F.soft_margin_loss, ADAM), SAVED_EPOCHS)
    classifying = GeneralizationEstimator(folds=2, ensemble=True)
    net = nn.Sequential(mlp(12, 2, 2), nn.LogSoftmax(1))
    train(classifying, Model(net, F.nll_loss, ADAM), SAVED_EPOCHS, LABELS)
    metric = GeneralizationError()
    metric.update(torch.tensor([1.0, 3.0]), torch.ones(2), torch.zeros(2), torch.tensor([1, 2]))
    return {
        "estimator": estimator,
        "black_box_estimator": black_box,
        "ensemble": estimator.ensemble(),
        "ensemble_of_classifiers": classifying.ensemble(),
        "rows": estimator.out_of_sample(),
        "rows_of_classifier": classifying.out_of_sample(),
        "logged_metric": estimator.metric,
        "metric": metric,
        "refusal": refusal_of(method="onsager"),
        "refusal_for_memory": refusal_of(max_memory=100),
        "warning": EstimateWarning("Take care."),
    }


def write_fixtures():
    """The values come from the live objects and from unbroken runs, never from what was saved."""
    objects = objects_to_pickle()
    PICKLES.write_bytes(pickle.dumps({name: pickle.dumps(item) for name, item in objects.items()}))
    torch.save(objects["ensemble"].state_dict(), ENSEMBLE_STATE)
    values = {name: read(objects[name]) for name, read in READERS.items()}
    for name in "refusal", "refusal_for_memory":
        causes = [list(cause) for cause in objects[name].causes]
        values[name] = {"message": str(objects[name]), "causes": causes}

    values["resumed"] = [values["estimator"], values["ensemble"]]
    estimator = new_estimator()
    trainer(estimator, Saving(), epochs=SAVED_EPOCHS).fit(regressor(), loader(X, Y, batch_size=8))
    values["complete"] = [of_estimator(estimator), of_ensemble(estimator.ensemble())]
    torch.save(values, VALUES)


if __name__ == "__main__" and not PICKLES.exists():
    write_fixtures()
