import copy
import dataclasses
import pickle

import numpy as np
import pytest
import torch
from scipy import integrate
from torch import nn
from torch.testing import assert_close

from benchmarks.paper.experiments import SmoothedReLU
from benchmarks.paper.training import mean_of, train
from torch_gen_est import theory


def predict(net, data, samples, lr, steps, **options):
    return theory.state_evolution(
        net, data.signal, data.link, data.noise_std, samples, lr, steps, **options
    )


def assert_within(predicted, measured, share=0.05):
    assert_close(predicted, measured, rtol=share, atol=0)


def assert_predicts(result, runs):
    for field in ("train_error", "test_error", "distance"):
        assert_within(getattr(result, field), mean_of(runs, field))


@pytest.mark.parametrize(("depth", "samples"), [(2, 2000), (3, 500)])
def test_errors_and_movement_match_real_runs(depth, samples):
    data = theory.single_index(1000)
    net = theory.gaussian_mlp(1000, width=4, depth=depth, activation=nn.Tanh)
    rates = [0.3] + [0.2] * (depth - 1)
    runs = [train(net, data, samples, rates, 20, seed, 500) for seed in range(16_000 // samples)]
    result = predict(net, data, samples, rates, 20)
    assert_within(result.train_error, mean_of(runs, "train_error"))
    assert_within(result.test_error, mean_of(runs, "test_error"))
    assert_within(result.distance[:, 0], mean_of(runs, "distance")[:, 0])
    assert result.test_error[-1] > 1.2 * result.train_error[-1]


def test_biases_uneven_widths_a_schedule_and_heavy_tails():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        net = nn.Sequential(
            nn.Linear(400, 5), nn.SiLU(inplace=True), nn.Linear(5, 3), nn.Tanh(), nn.Linear(3, 1)
        )
    signal = theory.single_index(400).signal
    data = theory.DataModel(signal, lambda z: 1 + z.sign(), 0.3, "t10")
    rates = [2.0, 0.5, 0.3]

    def decay(step):
        return 0.9**step

    runs = [train(net, data, 600, rates, 10, seed, 500, decay) for seed in range(30)]
    result = predict(net, data, 600, lambda step: [decay(step) * rate for rate in rates], 10)
    assert_predicts(result, runs)
    for weights, position in zip(result.upper_weights, (2, 4), strict=True):
        measured = torch.stack([run.net[position].weight.detach() for run in runs]).mean(0)
        assert (weights[-1] - measured).norm() < 0.05 * (measured - net[position].weight).norm()
    bias = torch.stack([run.net[0].bias.detach() for run in runs]).mean(0)
    assert (result.learned_function().bias - bias).norm() < 0.05 * (bias - net[0].bias).norm()


def test_multi_index_matches_real_runs():
    data, net = theory.multi_index(400, indices=3), theory.gaussian_mlp(400, width=4)
    runs = [train(net, data, 400, [2.0, 0.3], 10, seed, 500) for seed in range(30)]
    result = predict(net, data, 400, [2.0, 0.3], 10)
    assert_predicts(result, runs)
    assert result.index.shape == (4096, 3)


def test_a_large_rate_on_a_sharply_curved_loss_gives_no_spikes():
    data = theory.single_index(600, noise_std=0.0)
    net = theory.gaussian_mlp(600, width=10, activation=SmoothedReLU)
    runs = [train(net, data, 300, [2.0, 0.2], 35, seed, 500) for seed in range(40)]
    for seed in (0, 1):
        result = predict(net, data, 300, [2.0, 0.2], 35, seed=seed)
        assert_within(result.test_error, mean_of(runs, "test_error"))
        # The runs differ so widely in this that their mean is itself good to a few per cent only.
        assert_within(result.train_error, mean_of(runs, "train_error"), 0.1)


@pytest.mark.parametrize(("depth", "cause"), [(2, "layer amplifies"), (3, "on some rows")])
def test_a_rate_at_which_real_runs_blow_up_gives_no_prediction(depth, cause):
    data, net = theory.single_index(600), theory.gaussian_mlp(600, width=10, depth=depth)
    runs = [train(net, data, 300, [2.0] * depth, 10, seed, 500) for seed in range(3)]
    assert all(run.test_error.max() > 10 for run in runs)
    with pytest.raises(theory.DivergenceError, match=cause):
        predict(net, data, 300, 2.0, 70)


def test_linear_regression_matches_the_marchenko_pastur_law():
    features, samples, rate, steps = 100, 200, 0.3, 20
    net = theory.gaussian_mlp(features, depth=1)
    data = dataclasses.replace(theory.single_index(features), link=lambda z: z)
    start = (net[0].weight[0] - data.signal).square().sum().item()
    ratio = features / samples
    low, high = (1 - ratio**0.5) ** 2, (1 + ratio**0.5) ** 2

    def weighted_error(eigenvalue, step):
        left = (1 - rate * eigenvalue) ** step
        density = np.sqrt((high - eigenvalue) * (eigenvalue - low)) / (2 * np.pi * ratio)
        error = start * left**2 + 0.25 * ratio * (1 - left) ** 2 / eigenvalue
        return error * density / eigenvalue

    exact = [0.25 + integrate.quad(weighted_error, low, high, (t + 1,))[0] for t in range(steps)]
    assert_within(predict(net, data, samples, rate, steps).test_error, torch.tensor(exact), 0.02)


@pytest.mark.parametrize("seed", range(3))
def test_memorised_noise_fades_as_the_marchenko_pastur_law_says(seed):
    """The late training error is a small difference of large terms, which magnifies any bias."""
    ratio, rate, steps = 0.5, 0.1, 70
    net = theory.gaussian_mlp(200, depth=1)
    data = theory.DataModel(net[0].weight[0].detach(), lambda z: z, noise_std=1.0)
    low, high = (1 - ratio**0.5) ** 2, (1 + ratio**0.5) ** 2

    def weighted_error(eigenvalue, step):
        density = np.sqrt((high - eigenvalue) * (eigenvalue - low)) / (2 * np.pi * ratio)
        return (1 - rate * eigenvalue / ratio) ** (2 * step) * density / eigenvalue

    exact = [integrate.quad(weighted_error, low, high, (t + 1,))[0] for t in range(steps)]
    assert exact[-1] < 0.01
    result = predict(net, data, 100, rate, steps, particles=100_000, seed=seed)
    assert_within(result.train_error, torch.tensor(exact), 0.02)


def test_first_layer_samples_match_real_runs():
    data, net = theory.single_index(400), theory.gaussian_mlp(400, width=3, activation=nn.Tanh)
    result = predict(net, data, 200, [1.0, 0.1], 6)
    seen, unseen, weights = [], [], []
    for seed in range(40):
        weight = train(net, data, 200, [1.0, 0.1], 6, seed, test_rows=2).first_weight[-1]
        both = torch.vstack([data.signal, weight])
        seen.append(data.sample(200, seed)[0] @ both.T)
        unseen.append(both @ both.T)
        weights.append(weight)

    def gap(predicted, measured):
        return (predicted - measured).norm() / measured.norm()

    def covariance(preactivations):
        return torch.column_stack([result.index, preactivations[-1]]).T.cov()

    seen, unseen = torch.cat(seen).T.cov(), torch.stack(unseen).mean(0)
    assert gap(covariance(result.train_preactivations), seen) < 0.05
    assert gap(covariance(result.test_preactivations), unseen) < 0.05
    assert gap(seen, unseen) > 0.15

    learned = result.learned_function()
    sampled = torch.cat([learned.sample_weight(seed) - net[0].weight for seed in range(40)], 1)
    moved = torch.cat([weight - net[0].weight for weight in weights], 1)
    assert gap(sampled.cov(), moved.cov()) < 0.05


def test_learned_function_gives_the_output_spread_and_the_overlap():
    data, net = theory.single_index(600), theory.gaussian_mlp(600, width=4)
    runs = [train(net, data, 600, [2.0, 0.2], 10, seed, 500) for seed in range(20)]
    result = predict(net, data, 600, [2.0, 0.2], 10)
    x, _ = data.sample(5000)
    for step in (3, 10):
        learned = result.learned_function(step)
        assert_within(learned.sample_outputs(x).std(), mean_of(runs, "output_std")[step - 1])
        overlap = mean_of(runs, "first_weight")[step - 1] @ data.signal
        assert (learned.signal @ data.signal - overlap).norm() < 0.05 * overlap.norm()


@pytest.fixture
def small():
    return theory.gaussian_mlp(30, width=3), theory.single_index(30), 40


def test_frozen_layers_stay_put(small):
    net, data, samples = small
    for frozen in (0, 1):
        partly = copy.deepcopy(net)
        partly[2 * frozen].requires_grad_(False)
        result = predict(partly, data, samples, 0.5, 3, particles=500)
        rates = [0.5 * frozen, 0.5 * (1 - frozen)]
        assert_close(
            result.test_error, predict(net, *small[1:], rates, 3, particles=500).test_error
        )
        assert not result.distance[:, frozen].any()
        assert result.distance[:, 1 - frozen].all()


def test_is_seeded_and_leaves_the_caller_alone(small):
    net = small[0]
    before, state = copy.deepcopy(net.state_dict()), torch.get_rng_state()
    first, again, other = (predict(*small, 0.5, 3, particles=500, seed=seed) for seed in (0, 0, 1))
    assert torch.equal(first.test_error, again.test_error)
    assert not torch.equal(first.test_error, other.test_error)
    assert torch.equal(torch.get_rng_state(), state)
    assert_close(net.state_dict(), before, rtol=0, atol=0)
    assert all(parameter.grad is None for parameter in net.parameters())


@pytest.mark.parametrize("context", [torch.no_grad, torch.inference_mode])
def test_runs_where_gradients_are_off(small, context):
    expected = predict(*small, 0.5, 3, particles=500).test_error
    with context():
        assert torch.equal(predict(*small, 0.5, 3, particles=500).test_error, expected)


def test_float64_and_nested_networks_give_the_same_run(small):
    net, data, samples = small
    expected = predict(*small, 0.5, 3, particles=500).test_error
    nested = nn.Sequential(copy.deepcopy(net[:2]), copy.deepcopy(net[2])).double()
    result = predict(nested, data, samples, 0.5, 3, particles=500)
    assert result.test_error.dtype == torch.float64
    assert_within(result.test_error.float(), expected, 0.02)


def test_result_pickles_and_hands_out_copies(small):
    result = predict(*small, 0.5, 3, particles=500)
    restored = pickle.loads(pickle.dumps(result))
    result.learned_function().link[1].weight.zero_()
    assert_close(restored.upper_weights, result.upper_weights)
    assert_close(restored.rho, result.rho)
