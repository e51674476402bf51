"""The paper's quantities, as the callback, ``Tracker`` and the loggers give them."""

import copy
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch.callbacks import LambdaCallback
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader, IterableDataset

from tests.support import (
    ADAM,
    SGD,
    Model,
    any_regime,
    curve,
    distance,
    fit,
    loader,
    mlp,
    regression,
    trainer,
)
from torch_gen_est import GeneralizationEstimator, Tracker, UnsupportedSetupError

pytestmark = any_regime
X, Y = regression()
SLOW = partial(SGD, lr=0.02)
close = partial(torch.testing.assert_close, rtol=1e-4, atol=1e-5, equal_nan=True)


def tensors(record):
    return {name: value for name, value in vars(record).items() if name != "blocks"}


@pytest.mark.parametrize("method", ["onsager", "paper"])
@pytest.mark.parametrize(("reduction", "window"), [("mean", 2), ("sum", 1)])
def test_each_row_has_the_derivatives_of_its_last_visit(method, reduction, window):
    expected, curvature = torch.zeros(len(X), 4), torch.zeros(len(X), 4, 4)

    def note(_, module, batch, index):
        rows = torch.cdist(batch[0], X).argmin(1)
        u = module.net[0](batch[0])

        def loss(u):
            return (module.net[1:](u) - batch[1]).square().sum()

        expected[rows] = torch.func.grad(loss)(u).detach()
        curvature[rows] = torch.einsum("kikj->kij", torch.func.hessian(loss)(u)).detach()

    model = Model(None, partial(F.mse_loss, reduction=reduction), partial(SGD, lr=0.001))
    estimator = GeneralizationEstimator(method)
    noting = LambdaCallback(on_train_batch_start=note)
    fitting = trainer(estimator, noting, epochs=3, accumulate_grad_batches=window)
    fitting.fit(model, loader(X, Y, batch_size=25, shuffle=True))

    record = estimator.onsager()
    close(record.pre_gradient, expected)
    if method == "paper":
        close(record.curvature, curvature)
    close(model.net[1:](record.corrected), estimator.out_of_sample().prediction)
    assert record.test_error == estimator.history["est_test_error"][-1]
    close(estimator.onsager((X[5:9], Y[5:9])).corrected, record.corrected[5:9])


def test_strides_give_the_quantities_of_single_steps_for_a_sample_of_rows():
    def record(method):
        model = Model(mlp(300, 2, 1), lambda p, y: F.mse_loss(p, y) / 2, SLOW)
        return fit(model, loader(*regression(140, 300)), method, epochs=24).onsager()

    strided, exact = record("onsager"), record("paper")
    tracked = strided.curvature.isfinite().all((1, 2))
    assert int(tracked.sum()) == 128
    assert [step for block in strided.blocks for step in block] == list(range(24))
    merged = torch.stack([exact.rho[block].mean(0) for block in strided.blocks])
    for ours, theirs in [
        (strided.curvature[tracked], exact.curvature[tracked]),
        (strided.rho, merged),
        (strided.tau.sum(0), exact.tau.sum(0)),
        (strided.corrected, exact.corrected),
    ]:
        assert (ours - theirs).norm() < 0.15 * theirs.norm()


def test_tangents_have_no_onsager_matrices():
    x, y = regression(40, 6)
    record = fit(Model(mlp(6, 2, 1)), loader(x, y), "onsager").onsager()
    assert (record.rho, record.tau, record.curvature, record.blocks) == (None,) * 4
    assert record.corrected.shape == record.pre_gradient.shape == (40, 2)


def test_during_the_fit_after_restore_best_and_in_a_plain_loop():
    estimator, model, seen = GeneralizationEstimator("paper", restore_best=True), Model(), []
    net = copy.deepcopy(model.net)
    looking = LambdaCallback(on_train_epoch_end=lambda *_: seen.append(estimator.onsager()))
    trainer(estimator, looking, epochs=12).fit(model, loader(X, Y))
    assert [record.step for record in seen] == list(range(1, 13))
    assert estimator.best_step < 12
    close(tensors(estimator.onsager()), tensors(seen[estimator.best_step - 1]))

    optimizer = SGD(net.parameters())
    tracker = Tracker(
        net, optimizer, lambda net, batch: F.mse_loss(net(batch[0]), batch[1]), "paper"
    )
    for _ in range(3):
        with tracker.batch((X, Y)):
            optimizer.zero_grad()
            F.mse_loss(net(X), Y).backward()
            optimizer.step()
        tracker.end_epoch()
    close(tensors(tracker.onsager((X, Y))), tensors(seen[2]))


def test_a_resumed_run_has_the_same_record():
    data, model = loader(X, Y, batch_size=20), Model(optimizer=SLOW)
    whole = fit(Model(optimizer=SLOW), data, "onsager", epochs=6)
    fit(model, data, "onsager", epochs=5)
    model.trainer.save_checkpoint("five.ckpt")
    resumed = GeneralizationEstimator("onsager")
    trainer(resumed, epochs=6).fit(Model(optimizer=SLOW), data, ckpt_path="five.ckpt")
    close(tensors(resumed.onsager()), tensors(whole.onsager()))


@pytest.mark.parametrize(
    ("method", "optimizer", "reason"),
    [
        ("folds", SGD, 'You passed method="folds"'),
        ("auto", ADAM, "Adam"),
    ],
)
def test_under_folds_it_says_why(method, optimizer, reason):
    estimator = GeneralizationEstimator(method, every_n_steps=1)
    asking = LambdaCallback(on_train_batch_end=lambda *_: estimator.onsager())
    with pytest.raises(RuntimeError, match=f'{reason}.*pass method="onsager"'):
        trainer(estimator, asking).fit(Model(optimizer=optimizer), loader(X, Y, batch_size=20))


@pytest.mark.parametrize(("method", "interval"), [("onsager", 1), ("folds", 2)])
def test_every_n_steps_alone_reaches_tensorboard(method, interval):
    model, logger = Model(optimizer=SLOW), TensorBoardLogger(".")
    start = model.net[0].weight.detach().clone()
    options = {"logger": logger, "log_every_n_steps": 50}
    estimator = fit(model, loader(X, Y, batch_size=15), method, 2, options, every_n_steps=interval)

    events = EventAccumulator(logger.log_dir).Reload()
    found = events.Scalars("est_test_error_step")
    assert [event.step + 1 for event in found] == list(range(interval, 9, interval))
    assert distance([event.value for event in found], curve(estimator)) < 1e-6
    layout = events.Tensors("custom_scalars__config__")[-1].tensor_proto.string_val[0]
    assert b"^est_train_error_step$" in layout
    assert ("est_correction_size" in events.Tags()["scalars"]) == (method == "onsager")
    if method == "onsager":
        correction = estimator.onsager().corrected - model.net[0](X)
        sizes = {
            "est_correction_size": correction.square().mean().sqrt(),
            "est_first_layer_distance": (model.net[0].weight - start).norm() / start.norm(),
        }
        for key, size in sizes.items():
            assert len(events.Scalars(f"{key}_step")) == 8
            assert events.Scalars(key)[-1].value == pytest.approx(size.item(), rel=1e-4)


def test_paper_is_refused_when_it_outgrows_max_memory_and_blocks_are_a_remedy():
    run = partial(fit, data=loader(X, Y), method="paper", epochs=60, max_memory="1.5MB")
    with pytest.raises(UnsupportedSetupError, match="set blocks="):
        run(Model(optimizer=SLOW))
    exact = curve(run(Model(optimizer=SLOW), max_memory="1GB"))
    assert distance(curve(run(Model(optimizer=SLOW), blocks=10)), exact) < 0.02


def test_back_substitution_is_the_recursion_with_a_block_for_every_step():
    class Stream(IterableDataset):
        def __iter__(self):
            return zip(*regression(100), strict=True)

    def run(**arguments):
        model = Model(optimizer=partial(SGD, lr=0.003, momentum=0.5))
        return fit(model, DataLoader(Stream(), 4), "paper", 2, every_n_steps=5, **arguments)

    assert distance(curve(run()), curve(run(blocks=50))) < 1e-5
