"""What stands in the way of the Onsager method is named, with a remedy that works."""

import pytest
import torch
from torch import nn
from torch.autograd.function import once_differentiable

from tests.support import Model, fit, loader, mlp, regression
from torch_gen_est import UnsupportedSetupError, algorithm_1

X, Y = regression(30, 60)


class Once(nn.Module):
    """An activation whose second derivative autograd would silently take for zero."""

    class Sine(torch.autograd.Function):
        @staticmethod
        def forward(context, values):
            context.save_for_backward(values)
            return values.sin()

        @staticmethod
        @once_differentiable
        def backward(context, gradient):
            return gradient * context.saved_tensors[0].cos()

    def forward(self, values):
        return self.Sine.apply(values)


@pytest.mark.parametrize("activation", [nn.Hardsigmoid, Once])
def test_an_activation_without_a_second_derivative_is_refused(activation):
    net = mlp(60, 3, 1, activation=activation)
    with pytest.raises(ValueError, match=r"Layer 1 .* second derivative"):
        algorithm_1(net, X, Y, 0.1, 2)
    with pytest.raises(UnsupportedSetupError, match=r'second derivative.*\n.*method="folds"'):
        fit(Model(net), loader(X, Y), "onsager", epochs=1)


def test_a_lazy_layer_must_have_run_once():
    net = nn.Sequential(nn.LazyLinear(3), nn.Tanh(), nn.Linear(3, 1))
    with pytest.raises(ValueError, match=r"Layer 0 \(LazyLinear\) has no weights yet.*model\(x\)"):
        algorithm_1(net, X, Y, 0.1, 2)
    net(X)
    assert len(list(algorithm_1(net, X, Y, 0.1, 2))) == 2


def test_the_record_names_the_arguments_that_need_folds():
    arguments = {"ensemble": True, "folds": [0, 1] * 15, "groups": [*range(10)] * 3}
    estimator = fit(Model(mlp(60, 3, 1)), loader(X, Y), epochs=1, **arguments)
    with pytest.raises(RuntimeError, match="drop ensemble= and groups= and the list in folds="):
        estimator.onsager()
