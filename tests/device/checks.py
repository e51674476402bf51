"""What must hold on an accelerator. Each check is given the device, and asserts."""

import gc
import tempfile
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import lightning as L
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.device.runs import BATCH, CPU, NARROW, ONSAGER, ROWS, SETUPS, SLOW, SMALL, Setup
from tests.retraining import cross_validate
from tests.support import ADAM, Model, classification, curve, distance, mlp, regression, trainer
from torch_gen_est import GeneralizationEstimator, Tracker, UnsupportedSetupError

ROUNDING = 1e-3
MOST_WAITS = 4


def results(setup, estimator, where):
    """Every number that the user can read after a fit."""
    found = {
        key: list(estimator.history[key]) for key in estimator.history if key.startswith("est_")
    }
    found["rows"] = estimator.out_of_sample().loss
    if setup.arguments.get("ensemble"):
        ensemble, x = estimator.ensemble().to(where), setup.data[0][:5].to(where)
        found["mean"] = ensemble(x)
        classifies = not setup.data[1].is_floating_point()
        found["bars"] = (ensemble.predict_set if classifies else ensemble.predict_interval)(x, 0.8)
    return found


def assert_alike(found, expected, share=ROUNDING):
    torch.testing.assert_close(found, expected, rtol=share, atol=share / 10, check_device=False)


@cache
def on_the_cpu(name):
    estimator = SETUPS[name].fit(CPU)
    return results(SETUPS[name], estimator, CPU.where), estimator.said


def description(estimator):
    return estimator._fit._announced


def gives_the_cpus_numbers(name, device, around=nullcontext):
    setup, (expected, said) = SETUPS[name], on_the_cpu(name)
    with around(device.where):
        estimator = setup.fit(device)
        found = results(setup, estimator, device.where)
    assert setup.path in description(estimator), description(estimator)
    assert len(estimator.said) == len(said), estimator.said
    assert_alike(found, expected)
    return estimator


def retrain(setup, folds, **options):
    """Cross-validate two epochs by plain loops on the CPU."""
    epochs = [torch.arange(ROWS).split(setup.batch)] * 2
    net = setup.model().net
    return cross_validate(net, *setup.data, folds, epochs, setup.optimizer, setup.loss, **options)


def gives_the_cpus_numbers_and_retrainings(name, device):
    estimator = gives_the_cpus_numbers(name, device)
    expected = retrain(SETUPS[name], estimator.out_of_sample().fold.cpu(), waits=True)
    assert distance(curve(estimator), expected) < ROUNDING, (curve(estimator), expected)


def gives_the_cpus_numbers_and_the_gap(name, device):
    """So short a run has a small gap, so the gap itself is held to that of leaving one row out."""
    estimator = gives_the_cpus_numbers(name, device)
    expected = retrain(SETUPS[name], torch.arange(ROWS)) - curve(estimator, "est_train_error")
    found = curve(estimator, "est_gap")
    assert distance(found, expected) < 0.2, (found, expected)


@contextmanager
def by_default(where):
    torch.set_default_device(where)
    try:
        yield
    finally:
        torch.set_default_device(None)


def follows_the_default_device(name, device):
    gives_the_cpus_numbers(name, device, by_default)


def follows_a_device_block(name, device):
    gives_the_cpus_numbers(name, device, torch.device)


def resumes_elsewhere(name, device):
    """An epoch on the CPU, one on the device, and one on the CPU again."""
    setup, path = SETUPS[name], None

    class Saving(L.Callback):
        def on_train_epoch_end(self, trainer, module):
            trainer.save_checkpoint(Path(folder) / f"{trainer.current_epoch + 1}.ckpt")

    with tempfile.TemporaryDirectory() as folder:
        for epochs, each in enumerate((CPU, device, CPU), start=1):
            estimator = setup.fit(each, epochs, others=[Saving()], ckpt_path=path)
            path = Path(folder) / f"{epochs}.ckpt"
    whole = setup.fit(CPU, 3)
    assert len(estimator.said) <= len(whole.said), estimator.said
    assert distance(curve(estimator), curve(whole)) < ROUNDING


def leaves_training_alone(name, device):
    setup = replace(SETUPS[name], between=partial(nn.Dropout, 0.3))
    plain, followed = setup.model(), setup.model()
    torch.manual_seed(1)
    trainer(*setup.others(), epochs=2, **device.options()).fit(plain, setup.loader())
    after = torch.rand(3, device=device.where)
    torch.manual_seed(1)
    assert not setup.fit(device, model=followed, restore_best=False).said
    assert after.equal(torch.rand(3, device=device.where))
    torch.testing.assert_close(followed.state_dict(), plain.state_dict(), rtol=0, atol=0)


def plain_loop(where, between=nn.Tanh, tracked=True):
    """The Tracker is built before the model moves."""

    def step(net, batch):
        return F.mse_loss(net(batch[0]), batch[1])

    net = mlp(8, 4, 1, activation=between)
    optimizer = ADAM(net.parameters())
    tracker = Tracker(net, optimizer, step, folds=3, restore_best=True, ensemble=True)
    net.to(where)
    torch.manual_seed(1)
    for _ in range(2):
        for batch in zip(*(part.to(where).split(BATCH) for part in NARROW), strict=True):
            with tracker.batch(batch) if tracked else nullcontext():
                optimizer.zero_grad()
                step(net, batch).backward()
                optimizer.step()
        tracker.end_epoch() if tracked else None
    return net, tracker, batch


def tracker_gives_the_cpus_numbers(device):
    def read(where):
        net, tracker, batch = plain_loop(where)
        tracker.restore_best()
        bars = tracker.ensemble().predict_interval(batch[0], 0.8)
        return tracker.estimate(), tracker.out_of_sample(batch).loss, bars, net.state_dict()

    assert_alike(read(device.where), read(CPU.where))


def tracker_leaves_training_alone(device):
    nets = [plain_loop(device.where, nn.Dropout, tracked)[0] for tracked in (False, True)]
    torch.testing.assert_close(*(net.state_dict() for net in nets), rtol=0, atol=0)


def held_on(where):
    gc.collect()
    tensors = [t for t in gc.get_objects() if type(t) in (torch.Tensor, nn.Parameter)]
    storages = [t.untyped_storage() for t in tensors if t.device.type == where.type]
    return sum({storage.data_ptr(): storage.nbytes() for storage in storages}.values())


class Raising(L.Callback):
    def __init__(self, kind):
        self.kind = kind

    def on_train_batch_end(self, trainer, *_):
        if self.kind and trainer.global_step == 3:
            raise self.kind


def frees_the_device(name, device, ending=None):
    """What Lightning itself leaves there, it leaves in a fit without the callback too."""
    setup = SETUPS[name]
    setup = replace(setup, data=(regression(len(setup.data[0]), 1000)[0], setup.data[1]))

    def left(*callbacks):
        model, before = setup.model(), held_on(device.where)
        fitting = trainer(
            *callbacks, *setup.others(), Raising(ending), epochs=2, **device.options()
        )
        with pytest.raises((ending, SystemExit)) if ending else nullcontext():
            fitting.fit(model, setup.loader())
        return (held_on(device.where) - before) / sum(p.nbytes for p in model.parameters())

    share = left(GeneralizationEstimator(**{"restore_best": True, **setup.arguments})) - left()
    assert share < 0.5, f"{share:.1f} times the model stays on the device"


def frees_it_after_an_error(name, device):
    frees_the_device(name, device, ZeroDivisionError)


def frees_it_after_ctrl_c(name, device):
    frees_the_device(name, device, KeyboardInterrupt)


def limited(setup, most):
    """Its model runs out of memory on more rows than ``most()``."""

    def check(layer, args):
        if len(args[0]) > most():
            raise torch.cuda.OutOfMemoryError(f"out of memory at {len(args[0])} rows")

    model = setup.model()
    model.net[-1].register_forward_pre_hook(check)
    return model


def fits_where_a_batch_just_fits(name, device):
    setup, (expected, said) = SETUPS[name], on_the_cpu(name)
    estimator = setup.fit(device, model=limited(setup, lambda: setup.batch))
    assert len(estimator.said) == len(said), estimator.said
    assert_alike(results(setup, estimator, device.where), expected)


def reports_running_out_of_memory(name, device):
    """The user's own steps fit, and what follows the second does not."""
    setup, room = SETUPS[name], [1000]

    class Filling(L.Callback):
        def on_before_optimizer_step(self, trainer, *_):
            room[0] = 0 if trainer.global_step else 1000

    with pytest.raises(UnsupportedSetupError, match="own work ran out of memory"):
        setup.fit(device, model=limited(setup, lambda: room[0]), others=[Filling()])


def survives_wrong_guesses(device):
    """Row numbers, and targets that are no probabilities, are tried as the target of ``loss=``."""
    for name, loss in ("sets", nn.CrossEntropyLoss), ("probabilities", nn.BCELoss):
        setup = SETUPS[name]
        numbers = torch.arange(len(setup.data[1])).to(setup.data[1]).view_as(setup.data[1])
        setup = replace(setup, data=(*setup.data, numbers))
        estimator = setup.fit(device, loss=loss(reduction="none"))
        assert not estimator.said
        assert estimator.history["est_test_error"][-1] == pytest.approx(
            setup.fit(CPU).history["est_test_error"][-1], ROUNDING
        )


class Converting(Model):
    def forward(self, x):
        return self.net(x) if self.training else self.net(x).softmax(1)


def bears_rounding_in_deep_networks(device, simulator):
    """Errors add up from layer to layer, and flip ReLUs, of which Adam makes whole steps."""
    deep = partial(mlp, activation=nn.ReLU)
    for model, data, arguments in [
        (Model(deep(30, 32, 32, 32, 1), optimizer=ADAM), regression(64, 30), SMALL),
        (Converting(deep(30, 32, 3), F.cross_entropy, ADAM), classification(64, 30), SMALL),
        (Model(deep(400, 6, 8, 8, 1), optimizer=SLOW), regression(64, 400), ONSAGER),
    ]:
        simulator.reset(noise=1e-3)
        estimator = Setup("", arguments, data, batch=32).fit(device, 1, model)
        assert not estimator.said
        assert "The estimate is the mean" in description(estimator)


def tells_noise_from_rounding(device, simulator):
    class Noisy(Model):
        def forward(self, x):
            return self.net(x + 0.05 * torch.randn_like(x))

    simulator.reset(noise=1e-3)
    said = SETUPS["stacked"].fit(device, 1, Noisy(mlp(8, 2, 1), optimizer=ADAM)).said
    assert ["random even in evaluation mode" in warning for warning in said] == [True], said


def bears_rounding_at_a_minimum(device, simulator):
    """There the rows' gradients cancel, and what is left of their sum is rounding."""
    x, y = regression(24, 2)
    model = Model(mlp(2, 1), optimizer=partial(torch.optim.SGD, lr=0.4))
    simulator.reset(noise=1e-3)
    setup = Setup("", {"method": "onsager", "blocks": 3}, (x, y), batch=24)
    said = setup.fit(device, 14, model).said
    assert all("outside the regime" in warning for warning in said), said


def warns_of_recurrent_dropout(device):
    class Recurrent(Model):
        def forward(self, x):
            return self.net(x[:, None])[0][:, 0]

    model = Recurrent(nn.RNN(8, 1, num_layers=2, dropout=0.2, batch_first=True))
    said = SETUPS["stacked"].fit(device, 1, model).said
    assert ["cuDNN" in warning for warning in said] == [True] * (device.where.type != "mps"), said


def added_waits(name, device, simulator, epochs=2):
    """By caller, for each of the ten steps of the last epoch, with its scoring."""
    setup, counted = SETUPS[name], []
    x, y = setup.data
    rows = regression(50, x.shape[1])[0], y[torch.arange(50) % len(y)]
    # With one row of each fold in every batch, no new size needs a trace in the last epoch.
    even_folds = {"folds": torch.arange(50, device="cpu") % 5} if name == "stacked" else {}
    setup = replace(setup, data=rows, batch=5, arguments=setup.arguments | even_folds)

    class Counting(L.Callback):
        def on_train_epoch_start(self, *_):
            simulator.waits.clear()

        def on_train_epoch_end(self, *_):
            counted.append(simulator.waits.copy())

    plain = trainer(*setup.others(), Counting(), epochs=1, **device.options())
    plain.fit(setup.model(), setup.loader())
    setup.fit(device, epochs, others=[Counting()])
    return {caller: count / 10 for caller, count in (counted[-1] - counted[0]).items()}


def seldom_waits(name, device, simulator):
    waits = added_waits(name, device, simulator)
    # Comparing the trace with the user's own step takes one wait, and may take no more.
    assert waits.pop("torch_gen_est.tracing.fidelity:same_computation", 0) <= 1
    assert 0 < sum(waits.values()) <= MOST_WAITS, waits


def bears_rounding(name, device, simulator):
    """Products are as coarse as TF32's, and differ from run to run."""
    setup, (expected, said) = SETUPS[name], on_the_cpu(name)
    simulator.reset(noise=1e-3)
    estimator = setup.fit(device)
    found = results(setup, estimator, device.where)
    assert setup.path in description(estimator), description(estimator)
    assert len(estimator.said) == len(said), estimator.said
    assert distance(found["est_test_error"], expected["est_test_error"]) < 0.02


def named(*plans):
    """A check for each setup that is listed after it, or just the one if none is."""
    found = {}
    for check, *names in plans:
        title = check.__name__
        found |= {f"{title}[{n}]": partial(check, n) for n in names if n in SETUPS}
        found |= {} if names else {title: check}
    return found


ANYWHERE = named(
    (gives_the_cpus_numbers_and_retrainings, "stacked", "looped"),
    (gives_the_cpus_numbers_and_the_gap, "auto", "recursion", "tangents", "paper"),
    (gives_the_cpus_numbers, "normalised", "black box", "loss by hand"),
    (gives_the_cpus_numbers, "by index", "manual", "averaging", "validate", "sets"),
    (follows_the_default_device, "intervals", "full batch"),
    (follows_a_device_block, "by index"),
    (resumes_elsewhere, "stacked", "tangents"),
    (leaves_training_alone, "stacked", "looped"),
    (tracker_gives_the_cpus_numbers,),
    (tracker_leaves_training_alone,),
    (frees_the_device, "intervals"),
    (frees_it_after_an_error, "tangents"),
    (frees_it_after_ctrl_c, "stacked"),
    (fits_where_a_batch_just_fits, "stacked", "recursion"),
    (reports_running_out_of_memory, "looped"),
    (survives_wrong_guesses,),
    (warns_of_recurrent_dropout,),
)
SIMULATED = named(
    (seldom_waits, "stacked", "recursion"),
    (bears_rounding, "sets", "black box"),
    (bears_rounding_in_deep_networks,),
    (bears_rounding_at_a_minimum,),
    (tells_noise_from_rounding,),
)
