"""What is saved does not give away the targets, and a resumed run has each row's results again."""

import pickle
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch.callbacks import LambdaCallback
from torch.testing import assert_close

from tests.support import ADAM, Model, loader, mlp, regression, trainer
from torch_gen_est import Ensemble, GeneralizationEstimator, compare
from torch_gen_est.ensemble.training_rows import fingerprints

X, Y = regression(48, 4)
LABELS = X[:, :3].argmax(1)
# The training error falls, so by this monitor the first epoch is the best.
WORST = {"restore_best": True, "monitor": "est_train_error", "mode": "max"}


def redrawn(copy):
    copy.net[0].reset_parameters()


def model(target=Y):
    if target is Y:
        return Model(mlp(4, 3, 1), optimizer=ADAM)
    return Model(mlp(4, 3, 3), F.cross_entropy, ADAM)


def train(target, epochs, path=None, **arguments):
    estimator = GeneralizationEstimator("folds", folds=2, **arguments)
    saving = LambdaCallback(on_train_end=lambda run, _: run.save_checkpoint(f"{epochs}.ckpt"))
    run = trainer(estimator, saving, epochs=epochs)
    run.fit(model(target), loader(X, target, batch_size=24), ckpt_path=path)
    return estimator


def count_in(data, values):
    return sum(value.tobytes() in data for value in values.numpy())


@pytest.mark.parametrize("arguments", [{}, WORST, {**WORST, "ensemble": redrawn}])
def test_no_file_has_the_targets_their_hashes_or_the_rows_results(arguments):
    estimator = train(Y, 2, **arguments)
    rows, files = estimator.out_of_sample(), [Path("2.ckpt").read_bytes(), pickle.dumps(estimator)]
    if "ensemble" in arguments:
        ensemble = estimator.ensemble()
        files += [pickle.dumps(ensemble), pickle.dumps(ensemble.state_dict())]
        files.append(pickle.dumps(ensemble.calibrate(X, Y)))
    for data in files:
        for secret in (Y, Y.double(), *fingerprints(Y, len(Y)), rows.prediction):
            assert count_in(data, secret) == 0
    saved = torch.load("2.ckpt")["callbacks"][estimator.state_key]["history"]
    assert (saved["latest"]["losses"].diff() >= 0).all()


@pytest.mark.parametrize("target", [Y, LABELS])
def test_a_best_step_from_before_the_resume_has_the_same_results(target):
    arguments = {**WORST, "ensemble": redrawn}
    first = train(target, 2, **arguments)
    resumed = train(target, 3, "2.ckpt", **arguments)
    assert resumed.best_step == first.best_step == 2
    assert_close(tuple(resumed.out_of_sample()), tuple(first.out_of_sample()))
    assert_close(dict(resumed.summary()), dict(first.summary()))
    assert_close(*(row[0] for row in compare({"a": first, "b": resumed}).values()))
    predict = Ensemble.predict_interval if target is Y else Ensemble.predict_set
    for ensemble in (resumed.ensemble(), Ensemble.from_checkpoint(model(target), "3.ckpt")):
        assert_close(predict(ensemble, X, 0.7), predict(first.ensemble(), X, 0.7))


def test_calibrate_refuses_targets_in_another_order_by_their_digest():
    ensemble = train(LABELS, 1, ensemble=redrawn).ensemble()
    with pytest.raises(ValueError, match="in its own order"):
        ensemble.calibrate(X, LABELS.flip(0))
