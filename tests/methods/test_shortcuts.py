"""Every shortcut is checked by value, and its failure costs only speed."""

import dataclasses
import os
import random
from contextlib import nullcontext
from functools import partial

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch.callbacks import LambdaCallback
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tests.retraining import Batches, cross_validate
from tests.support import ADAM, SGD, Model, curve, distance, fit, mlp, regression, trainer
from torch_gen_est import EstimateWarning, GeneralizationEstimator
from torch_gen_est.folds.stacked.call import StackedCall

X, Y = (tensor.double() for tensor in regression(40, 6))
DOUBLE = {"precision": "64-true"}
TRACED, LOOP = "as one traced", "one by one"
EPOCHS, STEPS = 4, 16


class Stepper(Model):
    def __init__(self, step, net=None, optimizer=ADAM):
        super().__init__(net or mlp(6, 5, 1), optimizer=optimizer)
        self.step, self.level = step, 0.0

    def training_step(self, batch, batch_idx):
        return self.step(self, *batch)


def run(step, *callbacks, net=None, optimizer=ADAM, batches=None, **options):
    estimator = GeneralizationEstimator("folds", folds=torch.arange(40) % 3)
    rows = DataLoader(TensorDataset(X, Y), batch_sampler=batches or Batches(40, 11))
    fitting = trainer(estimator, *callbacks, epochs=EPOCHS, **DOUBLE, **options)
    fitting.fit(Stepper(step, net, optimizer), rows)
    return torch.cat([curve(estimator), curve(estimator, "est_train_error")])


def plain(module, x, y):
    return F.mse_loss(module(x), y)


def normalised():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(6, 5, bias=False), nn.BatchNorm1d(5), nn.Linear(5, 1))


# What a schedule can do to a step. Each takes the schedule's level, which is 0, 1 or 2.


def penalty(module, x, y, level):
    return plain(module, x, y) + 0.05 * level * module.net[0].weight.square().sum()


def no_grad(module, x, y, level):
    with torch.no_grad() if level == 1 else nullcontext():
        hidden = module.net[:2](x)
    return F.mse_loss(module.net[2](hidden), y) + 0 * module.net[0].weight.sum()


def gradient_only(module, x, y, level):
    hidden = module.net[:2](x)
    if level:
        hidden = hidden + level * (hidden - hidden.detach())
    return F.mse_loss(module.net[2](hidden), y)


def edited_in_place(module, x, y, level):
    y /= 1 + (level if module.training else 1)
    return plain(module, x, y)


def statistics_momentum(module, x, y, level):
    norm = module.net[1]
    hidden = module.net[0](x)
    statistics = norm.running_mean, norm.running_var
    hidden = F.batch_norm(hidden, *statistics, None, None, norm.training, 0.1 + 0.3 * level)
    return F.mse_loss(module.net[2](hidden), y)


def only_in_evaluation(module, x, y, level):
    return plain(module, x if module.training else x * (1 + level / 4), y)


EFFECTS = [
    penalty,
    no_grad,
    gradient_only,
    edited_in_place,
    statistics_momentum,
    only_in_evaluation,
]


def ways(levels):
    """Pairs of a way to set the level before a step, and the way to read it in the step."""
    array, tensor, nested = np.zeros(300), torch.zeros(()), {"a": [{"b": 0}]}
    slots = dataclasses.make_dataclass("Config", ["level"], slots=True)(0)
    holder = type("Holder", (), {"level": 0})
    return [
        (lambda m, v: setattr(m, "level", v), lambda m: m.level),
        (lambda m, v: array.fill(v), lambda m: float(array[-1])),
        (lambda m, v: tensor.data.fill_(v), lambda m: float(tensor)),
        (lambda m, v: nested["a"][0].update(b=v), lambda m: nested["a"][0]["b"]),
        (lambda m, v: setattr(slots, "level", v), lambda m: slots.level),
        (lambda m, v: setattr(holder, "level", v), lambda m: holder.level),
        (lambda m, v: os.environ.update(LEVEL=str(v)), lambda m: float(os.environ["LEVEL"])),
        (lambda m, v: None, lambda m: levels[m.global_step]),
    ]


@pytest.mark.filterwarnings("ignore::torch_gen_est.EstimateWarning")  # The loss does change.
@pytest.mark.parametrize("seed", range(8))  # Each way once, and each effect at least once.
def test_any_schedule_set_in_any_way_gives_the_loops_curve(seed, said, looped, monkeypatch):
    monkeypatch.setenv("LEVEL", "0")
    draw = random.Random(seed)
    switches = sorted(draw.sample(range(1, STEPS), 2))  # Neighbours make a change of one step.
    values = draw.sample([0, 1, 2], 2)
    levels = [values[switches[0] <= step < switches[1]] for step in range(STEPS + 1)]
    effect, (write, read) = EFFECTS[seed % len(EFFECTS)], ways(levels)[seed]
    net, optimizer = draw.choice([None, normalised()]), draw.choice([ADAM, SGD])
    net = normalised() if effect is statistics_momentum else net
    options = draw.choice([{}, {}, {"gradient_clip_val": 0.5}, {"accumulate_grad_batches": 2}])
    schedule = LambdaCallback(on_train_batch_start=lambda t, m, *_: write(m, levels[t.global_step]))

    def step(module, x, y):
        return effect(module, x, y, read(module))

    fitted = partial(run, step, schedule, net=net, optimizer=optimizer, **options)
    found = fitted()
    assert TRACED in said[-1]
    assert distance(found, looped(fitted)) < 1e-8


def test_a_hook_on_a_gradient_that_starts_later_is_followed(said, looped):
    def step(module, x, y):
        hidden = module.net[:2](x)
        if module.global_step >= 6 and hidden.requires_grad:
            hidden.register_hook(torch.neg)
        return F.mse_loss(module.net[2](hidden), y)

    assert distance(run(step), looped(partial(run, step))) < 1e-8


@pytest.mark.parametrize("draw", [random.random, np.random.rand], ids=["python", "numpy"])
def test_each_copy_draws_for_itself_whether_to_take_a_rare_branch(draw, said, looped):
    def step(module, x, y):
        return plain(module, x, y + 3 * (module.training and draw() < 0.1))

    def seeded_run():
        random.seed(0)
        np.random.seed(0)  # noqa: NPY002
        return run(step)

    found = seeded_run()
    assert f"{LOOP}, because the step draws from a generator" in said[-1]
    assert distance(found, looped(seeded_run)) < 1e-8


def test_a_change_between_the_users_step_and_ours_is_not_recorded(looped):
    """The level is 1 only after the fourth batch, whose size needs a trace of its own."""
    level = [0]
    flip = LambdaCallback(
        on_train_batch_start=lambda *_: level.__setitem__(0, 0),
        on_after_backward=lambda t, _: level.__setitem__(0, t.global_step == 3),
    )

    def step(module, x, y):
        return penalty(module, x, y, level[0] * module.training)

    batches = [ids.tolist() for ids in torch.arange(39).split(12)]
    fitted = partial(run, step, flip, batches=batches)
    assert distance(fitted(), looped(fitted)) < 1e-8


def convolution(memory_format):
    torch.manual_seed(0)
    layers = nn.Unflatten(1, (3, 2, 1)), nn.Conv2d(3, 4, 3, padding=1), nn.Tanh(), nn.Flatten()
    return nn.Sequential(*layers, nn.Linear(8, 1)).double().to(memory_format=memory_format)


def statistics_only(module, x, y):
    hidden = module.net[0](x)
    module.net[1](hidden.detach())
    return F.mse_loss(module.net[2](hidden - module.net[1].running_mean), y)


def by_integers(module, x, y):
    return (
        (module(x) - y)[torch.arange(len(y)), torch.zeros(len(y), dtype=torch.int64)]
        .square()
        .mean()
    )


@pytest.mark.parametrize(
    ("step", "net"),
    [
        (plain, convolution(torch.channels_last)),
        (statistics_only, normalised()),
        (by_integers, None),
    ],
    ids=["channels last", "statistics only", "integer indices"],
)
def test_it_is_traced_and_gives_the_loops_curve(step, net, said, looped):
    found = run(step, net=net)
    assert TRACED in said[-1]
    assert distance(found, looped(partial(run, step, net=net))) < 1e-8


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"momentum": 0.9, "nesterov": True, "weight_decay": 0.1},
        {"momentum": 0.5, "dampening": 0.4, "maximize": True},
        {"momentum": 0.9, "fused": True},
    ],
    ids=str,
)
def test_every_option_of_sgd_stays_stacked(options, said, looped):
    def optimizer(parameters):
        first, *others = parameters
        return SGD([{"params": [first], "momentum": 0.3}, {"params": others}], lr=0.01, **options)

    found = run(plain, optimizer=optimizer)
    assert TRACED in said[-1]
    assert distance(found, looped(partial(run, plain, optimizer=optimizer))) < 1e-8


@torch.library.custom_op("torch_gen_est_tests::jitter", mutates_args=())
def jitter(x: torch.Tensor) -> torch.Tensor:
    return x + 0.3 * torch.randn_like(x)


jitter.register_vmap(lambda info, dims, x: (jitter(x), dims[0]))


def test_an_operator_that_draws_undeclared_leaves_training_alone():
    def weights(*callbacks):
        torch.manual_seed(0)
        model = Stepper(lambda m, x, y: plain(m, jitter(x) if m.training else x, y))
        trainer(*callbacks, **DOUBLE).fit(model, DataLoader(TensorDataset(X, Y), 10))
        return model.net[0].weight

    assert weights(GeneralizationEstimator("folds")).equal(weights())


def fails(*_, **__):
    raise ZeroDivisionError("a bug")


def doubled_rate(optimizer):
    for group in optimizer.param_groups:
        group["lr"] *= 2
    return False


def doubled_results(*arguments, replay=StackedCall.replay):
    return [2 * part for part in replay(*arguments)]


@pytest.mark.sees_leak
@pytest.mark.parametrize(
    ("name", "bug", "message"),
    [
        ("tracing.program.Compiler.compile", fails, "not traced"),
        ("tracing.functional.vmap", fails, LOOP),
        ("watch.witness.same_computation", fails, "not traced"),
        ("folds.stacked.joint.JointOptimizer.step", fails, LOOP),
        ("folds.stacked.joint.fused_adam_step", doubled_rate, "optimizer would not take"),
        ("folds.stacked.call.StackedCall.replay", doubled_results, "the same gradients"),
    ],
)
def test_a_faulty_shortcut_costs_only_speed(name, bug, message, said, monkeypatch):
    monkeypatch.setattr(f"torch_gen_est.{name}", bug)
    rows = DataLoader(TensorDataset(X, Y), batch_sampler=Batches(40, 11))
    estimator = fit(Stepper(plain, normalised()), rows, "folds", 2, DOUBLE)
    assert message in said[-1]
    folds, epochs = estimator.out_of_sample().fold, rows.batch_sampler.epochs
    expected = cross_validate(normalised().double(), X, Y, folds, epochs, ADAM, waits=True)
    assert distance(curve(estimator), expected) < 1e-8


def test_a_bug_in_the_audit_or_under_auto_in_onsager_spares_the_fit(said, monkeypatch):
    fitted = partial(fit, data=DataLoader(TensorDataset(X, Y), 10), options=DOUBLE)
    expected = curve(fitted(Stepper(plain, optimizer=SGD), method="folds"))
    monkeypatch.setattr("torch_gen_est.onsager.method.Onsager.replay", fails)
    monkeypatch.setattr("torch_gen_est.watch.audit._Audit.finish", fails)
    with pytest.warns(EstimateWarning, match="could not be run"):
        found = curve(fitted(Stepper(plain, mlp(6, 5, 1), SGD)))
    assert "the Onsager method failed (ZeroDivisionError" in said[-1]
    assert found.equal(expected)
