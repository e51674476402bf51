"""What earlier releases pickled opens whole, and gives the values that it gave then.

``python -m tests.results.test_pickles`` writes the fixtures of a new format. It never overwrites
any: written by later code, they would prove nothing. The pickles hold instances of
``tests.support.Model``, so that class must keep its name and its attributes.
"""

import pickle
import subprocess
import sys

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
    compare,
)
from torch_gen_est.base.format import FORMAT

FIXTURES = ROOT / "tests" / "fixtures"
VERSIONS = [v for v in range(2, FORMAT + 1) if (FIXTURES / f"format{v}-objects.pkl").exists()]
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


def of_table(table):
    return {name: [float(number) for number in record] for name, record in table.items()}


def of_record(record):
    return {name: value for name, value in vars(record).items() if name != "blocks"}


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
SINCE_FORMAT_3 = {
    "onsager_estimator": of_estimator,
    "record": of_record,
    "summary": of_table,
    "comparison": of_table,
}
OBJECTS = [(2, name) for name in READERS]
READERS |= SINCE_FORMAT_3
OBJECTS += [(version, name) for version in VERSIONS[1:] for name in READERS]


def fixture(version, name):
    return FIXTURES / f"format{version}-{name}"


def opened(version, name):
    """The file holds each object's own pickle, by name."""
    return pickle.loads(pickle.loads(fixture(version, "objects.pkl").read_bytes())[name])


def recorded(version, name):
    """What an object gave, as plain data."""
    return torch.load(fixture(version, "values.pt"), weights_only=True)[name]


@pytest.mark.parametrize(("version", "name"), OBJECTS)
def test_a_pickle_gives_the_recorded_values_also_when_pickled_again(version, name):
    for item in (opened(version, name), pickle.loads(pickle.dumps(opened(version, name)))):
        assert_close(READERS[name](item), recorded(version, name))


def test_a_pickle_opens_before_the_package_is_imported():
    path = fixture(3, "objects.pkl")
    code = f"import pickle; pickle.loads(pickle.load(open({str(path)!r}, 'rb'))['comparison'])"
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)


@pytest.mark.parametrize("version", VERSIONS)
def test_a_pickled_callback_fits_again_with_its_arguments(version):
    estimator = train(opened(version, "estimator"), regressor(), ALL_EPOCHS)
    fresh = train(new_estimator(), regressor(), ALL_EPOCHS)
    assert_close(of_estimator(estimator), of_estimator(fresh))
    assert_close(of_ensemble(estimator.ensemble()), of_ensemble(fresh.ensemble()))


def test_an_ensemble_is_rebuilt_from_its_state():
    state = torch.load(fixture(2, "ensemble-state.pt"), weights_only=True)
    ensemble = Ensemble.from_state_dict(regressor(), state)
    assert_close(of_ensemble(ensemble), recorded(2, "ensemble"))


@pytest.mark.parametrize("version", VERSIONS)
def test_the_checkpoint_of_a_complete_run_gives_the_recorded_ensemble(version):
    path = fixture(version, "ensemble.ckpt")
    estimator = train(new_estimator(), regressor(), SAVED_EPOCHS, path=path)
    found = [of_estimator(estimator), of_ensemble(estimator.ensemble())]
    assert_close(found, recorded(version, "complete"))


@pytest.mark.parametrize("version", VERSIONS)
def test_a_checkpoint_resumes_to_an_ensemble_of_the_recorded_model(version):
    path = fixture(version, "ensemble.ckpt")
    estimator = train(new_estimator(), regressor(), ALL_EPOCHS, path=path)
    then, now = recorded(version, "estimator"), of_estimator(estimator)
    for key, column in then["history"].items():
        assert now["history"][key][:SAVED_EPOCHS] == column[:SAVED_EPOCHS]
    assert_close(now["best_weights"], then["best_weights"])
    rows, (_, *copies) = estimator.out_of_sample(), of_ensemble(estimator.ensemble())["members"]
    assert_close(rows.fold, recorded(version, "rows")["fold"])
    assert_close(torch.stack(copies)[rows.fold, torch.arange(len(X))], rows.prediction)


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("name", ["refusal", "refusal_for_memory"])
def test_a_pickled_refusal_keeps_its_message_and_causes(version, name):
    error, expected = opened(version, name), recorded(version, name)
    assert isinstance(error, UnsupportedSetupError)
    assert str(error) == expected["message"]
    assert [[cause.problem, cause.remedy] for cause in error.causes] == expected["causes"]


def test_a_pickled_warning_keeps_its_class():
    assert type(opened(2, "warning")) is EstimateWarning


class Saving(Callback):
    """Saves before ``restore_best`` puts earlier weights in the model."""

    def on_train_end(self, trainer, pl_module):
        trainer.save_checkpoint(fixture(FORMAT, "ensemble.ckpt"))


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
    onsager = GeneralizationEstimator("paper", restore_best=True, monitor="est_gap", mode="max")
    train(onsager, Model(mlp(12, 2, 1)), SAVED_EPOCHS)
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
        "onsager_estimator": onsager,
        "record": onsager.onsager(),
        "summary": estimator.summary(),
        "comparison": compare({"adam": estimator, "sgd": onsager}),
        "refusal": refusal_of(method="onsager"),
        "refusal_for_memory": refusal_of(max_memory=100),
        "warning": EstimateWarning("Take care."),
    }


def write_fixtures():
    """The values come from the live objects and from unbroken runs, never from what was saved."""
    objects = objects_to_pickle()
    pickles = {name: pickle.dumps(item) for name, item in objects.items()}
    fixture(FORMAT, "objects.pkl").write_bytes(pickle.dumps(pickles))
    values = {name: read(objects[name]) for name, read in READERS.items()}
    for name in "refusal", "refusal_for_memory":
        causes = [list(cause) for cause in objects[name].causes]
        values[name] = {"message": str(objects[name]), "causes": causes}

    estimator = new_estimator()
    trainer(estimator, Saving(), epochs=SAVED_EPOCHS).fit(regressor(), loader(X, Y, batch_size=8))
    values["complete"] = [of_estimator(estimator), of_ensemble(estimator.ensemble())]
    torch.save(values, fixture(FORMAT, "values.pt"))


if __name__ == "__main__" and FORMAT not in VERSIONS:
    write_fixtures()
