"""The Onsager method's savings, packed tangents and traced scoring, against the plain ways."""

import pytest
import torch

from tests.methods.test_onsager_tangents import Tiny
from tests.support import Model, any_regime, curve, distance, fit, loader, regression
from torch_gen_est.algorithms.tangents import Tangents
from torch_gen_est.onsager import shifted
from torch_gen_est.onsager.first_layer import Head


@pytest.fixture(params=[1, 2], ids=["one output", "two outputs"])
def narrow(request):
    """Nine rows that span four dimensions."""
    tiny = Tiny({"momentum": 0.8, "weight_decay": 0.1})
    tiny.x[:, 4:] = 0
    tiny.y, tiny.head = tiny.y[:, : request.param], tiny.head[:, : request.param]
    return tiny


@pytest.mark.sees_no_correction
def test_packed_tangents_are_the_derivative_of_training(narrow):
    tangents, (path, gradients) = narrow.follow(), narrow.train()
    assert len(tangents.packed) == 4
    for row in range(9):
        weaker = narrow.train(row, [(1 - 1e-7) * gradient for gradient in gradients])[0]
        expected = (weaker[-1] - path[-1]) / 1e-7
        torch.testing.assert_close(tangents.shift[:, :, row], expected, atol=1e-6, rtol=1e-5)
        torch.testing.assert_close(tangents.correction()[row], expected[row], atol=1e-6, rtol=1e-5)


def test_packed_tangents_are_saved_by_row_and_restored(narrow):
    tangents, restored = narrow.follow(), Tangents(narrow.x @ narrow.x.T, 3)
    state = tangents.state_dict()
    assert state["shift"].shape == state["buffer"].shape == (9, 3, 9)
    restored.load_state_dict(state, same_optimizer=True)
    for name in ("packed", "buffer", "own_shift"):
        torch.testing.assert_close(getattr(restored, name), getattr(tangents, name))


def test_packed_tangents_take_in_rows_that_span_more_dimensions(narrow):
    tangents = narrow.follow()
    weights = torch.linalg.pinv(narrow.x) @ tangents.shift.flatten(1)
    x = torch.cat([narrow.x, torch.randn(1, 12).double()])
    tangents.extend(x @ x.T)
    assert len(tangents.packed) == 5
    torch.testing.assert_close(tangents.shift[..., :9].flatten(1), x @ weights)


class EvaluationChanges(Model):
    def forward(self, x):
        return self.net(x) * (1 if self.training else 1 + self.current_epoch // 2)


class BranchesOnValues(Model):
    def forward(self, x):
        output = self.net(x)
        return output.clamp(max=0.6) if output.max() > 0.6 else output


@any_regime
@pytest.mark.parametrize("module", [Model, EvaluationChanges, BranchesOnValues])
def test_traced_scoring_gives_the_curves_of_the_step_itself(module, monkeypatch):
    calls, predict_shifted = [], Head.predict_shifted

    def counted(*arguments):
        calls.append(None)
        return predict_shifted(*arguments)

    def run():
        calls.clear()
        return fit(module(), loader(*regression(50), batch_size=10), "onsager", 3), len(calls)

    monkeypatch.setattr(Head, "predict_shifted", counted)
    traced, traced_calls = run()
    monkeypatch.setattr(shifted, "_FEWEST_CHUNKS", 100)
    plain, plain_calls = run()
    for key in ("est_test_error", "est_train_error"):
        assert distance(curve(traced, key), curve(plain, key)) < 1e-5
    assert (traced_calls < plain_calls) == (module is not BranchesOnValues)
