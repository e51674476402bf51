import numpy as np
import pytest
import torch
from torch import nn

from torch_gen_est import theory


def mlp(*middle):
    first, _, last = theory.gaussian_mlp(20, width=4)
    return nn.Sequential(first, *middle, last)


def run(function=theory.state_evolution, **changes):
    arguments = {
        "net": mlp(nn.Tanh()),
        "signal": theory.single_index(20).signal,
        "link": torch.tanh,
        "noise_std": 0.5,
        "lr": 0.1,
        "steps": 3,
        "particles": 200,
    }
    if function is theory.state_evolution:
        arguments["samples"] = 40
    return function(**arguments | changes)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"net": nn.Tanh()}, TypeError, "nn.Sequential"),
        ({"net": nn.Sequential()}, ValueError, "first module"),
        ({"net": mlp(nn.Tanh())[:2]}, ValueError, "4 outputs"),
        (
            {"net": mlp(theory.gaussian_mlp(4, depth=1))},
            ValueError,
            "takes 4 inputs but is given 1",
        ),
        ({"net": mlp(*[theory.gaussian_mlp(4, width=4)[0]] * 2)}, ValueError, "shares parameters"),
        ({"signal": torch.ones(19)}, ValueError, "n = 20"),
        ({"signal": torch.ones(20, 1)}, ValueError, r"\(k, n\)"),
        ({"signal": torch.full((20,), torch.nan)}, ValueError, "signal contains NaN"),
        ({"signal": None}, TypeError, "signal must be a tensor"),
        ({"link": "tanh"}, TypeError, "link must be a function"),
        ({"link": lambda z: z.numpy()}, TypeError, "link must return a tensor"),
        ({"link": torch.sum}, ValueError, "one label per row"),
        ({"link": torch.log}, ValueError, "link returned NaN"),
        ({"noise_std": -1}, ValueError, "noise_std must be finite and not negative"),
        ({"samples": 0}, ValueError, "samples must be at least 1"),
        ({"steps": 2.5}, TypeError, "steps must be an integer"),
        ({"particles": 10}, ValueError, "particles must be at least 50"),
        ({"seed": -1}, ValueError, "seed must be at least 0"),
        ({"lr": "0.1"}, TypeError, "lr must be a number"),
        ({"lr": [0.1] * 3}, ValueError, "3 rates but net has 2 Linear"),
        ({"lr": [0.1, float("nan")]}, ValueError, r"lr\[1\] must be finite"),
        ({"lr": lambda step: 0.1 - step}, ValueError, r"lr\(1\) must be finite and not negative"),
    ],
)
def test_bad_arguments_are_named(changes, error, message):
    with pytest.raises(error, match=message):
        run(**changes)


def test_every_problem_with_a_network_is_listed():
    net = mlp(nn.ReLU(), nn.Dropout(), nn.BatchNorm1d(4), nn.Softmax(1), nn.LeakyReLU(0.9))
    net[0].weight.data[0, 0] = torch.inf
    state = torch.get_rng_state()
    with pytest.raises(ValueError, match="does not cover") as caught:
        run(net=net)
    assert [line.split(";")[0].split(",")[0] for line in str(caught.value).splitlines()[1:]] == [
        "  - net[0] (Linear) has NaN or infinite parameters",
        "  - net[1] (ReLU) has a kink or a jump",
        "  - net[2] (Dropout) is not a fixed",
        "  - net[3] (BatchNorm1d) has parameters",
        "  - net[4] (Softmax) is not a fixed",
        "  - net[5] (LeakyReLU) has a kink or a jump",
    ]
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    "activation", [nn.Identity(), nn.GELU(), nn.ELU(), nn.Softplus(10), nn.Mish(), nn.Softsign()]
)
def test_smooth_activations_are_accepted(activation):
    errors = run(net=mlp(activation)).train_error
    assert errors[-1] < errors[0]


@pytest.mark.parametrize("lr", [[0.1, 0.1], np.array([0.1, 0.1]), torch.tensor(0.1), lambda _: 0.1])
def test_spellings_of_one_rate_agree(lr):
    torch.testing.assert_close(run(lr=lr).test_error, run(lr=0.1).test_error)


@pytest.mark.parametrize("function", [theory.state_evolution, theory.population_descent])
@pytest.mark.parametrize("lr", [20.0, 1e38])
def test_divergence_is_an_error(function, lr):
    with pytest.raises(theory.DivergenceError, match=r"diverges.* step \d.*Lower lr"):
        run(function, lr=lr, steps=30)


def test_divergence_is_an_error_when_saturated_units_keep_the_errors_bounded():
    with pytest.raises(theory.DivergenceError, match="diverges on some rows"):
        run(lr=[500.0, 0.0], steps=10)


def test_bad_arguments_to_results_and_models():
    result = run()
    with pytest.raises(ValueError, match="step must be at most 3"):
        result.learned_function(4)
    with pytest.raises(ValueError, match=r"shape \(rows, 20\)"):
        result.learned_function().sample_outputs(torch.ones(20))
    with pytest.raises(ValueError, match="feature_law must be one of"):
        theory.single_index(5, feature_law="cauchy")
    with pytest.raises(TypeError, match="activation must be a class"):
        theory.gaussian_mlp(5, activation=nn.Tanh())
