"""Memory follows the job: traces free what they are done with, and rows need not be stored."""

import random
import weakref

import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from tests.support import ADAM, Model, curve, loader, mlp, regression, trainer
from torch_gen_est import GeneralizationEstimator, UnsupportedSetupError
from torch_gen_est.base.private import DispatchMode
from torch_gen_est.folds.pieces import packed
from torch_gen_est.rows import compact
from torch_gen_est.tracing.trace import Trace

X, Y = regression(20, 500)  # The rows take 40 kB.


class Census(DispatchMode):
    """Counts the most results of kernels that are alive at once."""

    def __init__(self):
        super().__init__()
        self.results, self.most = [], 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        self.results.append(weakref.ref(result.untyped_storage()))
        self.most = max(self.most, sum(ref() is not None for ref in self.results))
        return result


def chain(x):
    for number in range(10):
        # NumPy's array is made unseen, perhaps at the address of a result that has been freed.
        x = x.sin() + torch.from_numpy(X[number].numpy().copy())
    return x


def test_recording_and_replaying_hold_few_intermediates():
    given = X[0].clone()
    with Census() as recording, Trace([given], 0, 0) as trace:
        result = given
        for _ in range(10):
            result = result.sin()
    program = trace.compile([result], random=False)
    other = X[1].clone()
    with Census() as replaying:
        program.run([other])
    assert recording.most == replaying.most == 2


def test_a_trace_tells_a_freed_variable_from_what_took_its_place():
    given = X[0].clone()
    with Trace([given], 0, 0) as trace:
        result = chain(given)
    assert trace.compile([result], random=False).run([X[1]])[0].equal(chain(X[1]))


def test_a_compact_map_is_like_a_dict(monkeypatch):
    monkeypatch.setattr(compact, "_FEW_ENTRIES", 4)
    draw, ours, real = random.Random(0), compact.CompactMap(), {}
    numbers = [*range(-30, 30), 2**63 - 1, -(2**63)]
    for _ in range(40):
        pairs = [(key, draw.randrange(9)) for key in draw.sample([*numbers, "a", (1, 2)], 3)]
        ours.update(pairs)
        real.update(pairs)
        for keys in (numbers, [*numbers, "a", (1, 2)]):
            assert ours.get_all(keys) == list(map(real.get, keys))
        assert (dict(ours), len(ours)) == (real, len(real))


def test_packing_keeps_a_piece_of_another_shape_apart():
    ids = torch.arange(6).split(2)
    first, odd = packed(zip(ids, (X[:2], X[2:4, :1], X[4:6]), strict=True), [ids])
    assert first[0].tolist() == [0, 1, 4, 5]
    assert first[1].equal(X[first[0]])
    assert odd[1].equal(X[2:4, :1])


def follow(data, max_memory, method="auto"):
    """The callback after a fit whose weights stay put, so that the estimate is known."""
    net = torch.nn.Sequential(torch.nn.AdaptiveAvgPool1d(50), mlp(50, 1))
    model = Model(net, optimizer=lambda weights: ADAM(weights, lr=0.0))
    estimator = GeneralizationEstimator(method, max_memory=max_memory)
    if callable(data):
        make, data = data, None
        model.train_dataloader = lambda: make(model.current_epoch)
    trainer(estimator, epochs=2, reload_dataloaders_every_n_epochs=1).fit(model, data)
    return float(curve(estimator)[-1]), float((net(X) - Y).square().mean().detach())


@pytest.mark.parametrize(
    ("data", "max_memory"),
    [
        (loader(X, Y, batch_size=10), "20kB"),
        (loader(X, Y, batch_size=10), "43kB"),
        (DataLoader(TensorDataset(X.view(10, 2, -1), Y.view(10, 2, 1)), None), "20kB"),
        (lambda epoch: loader(X[: 15 + 5 * epoch], Y[: 15 + 5 * epoch], batch_size=5), "40kB"),
    ],
    ids=["too many", "not beside the copies", "ready-made batches", "in mid-epoch"],
)
def test_rows_beyond_max_memory_are_read_by_index(data, max_memory):
    estimate, error = follow(data, max_memory)
    assert estimate == pytest.approx(error, rel=1e-4)


def test_onsager_is_refused_the_rows_that_do_not_fit():
    with pytest.raises(UnsupportedSetupError, match=r'max_memory is 20 kB(?s:.*)method="folds"'):
        follow(loader(X, Y, batch_size=10), "20kB", "onsager")
