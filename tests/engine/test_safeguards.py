"""What keeps a rare accident from becoming a wrong number or a crash."""

import pytest
import torch
from torch import nn

from tests.halves import (
    KEY,
    NET,
    assert_followed,
    estimator,
    rows,
    small,
    twins,
)
from tests.support import SGD, Model, curve, fit, mlp, trainer
from torch_gen_est import EstimateWarning, UnsupportedSetupError


class Foreign(Model):
    def configure_optimizers(self):
        return SGD([*self.parameters(), torch.zeros(1, requires_grad=True)])


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: Model(nn.Sequential(NET, torch.jit.script(nn.Tanh()))), "net.1 .* is scripted"),
        (lambda: Model(nn.Sequential(nn.SyncBatchNorm(6), NET)), "net.0 .*sync_batchnorm=False"),
        (lambda: small(Foreign), "not a parameter of the model"),
    ],
    ids=["scripted", "SyncBatchNorm", "foreign tensor"],
)
def test_what_cannot_be_copied_is_named(model, message):
    with pytest.raises(UnsupportedSetupError, match=f"(?s){message}"):
        fit(model(), rows())


def test_a_copy_that_diverges_alone_gives_nan_and_says_so():
    class Fragile(Model):
        def training_step(self, batch, batch_idx):
            self.is_copy = batch[0][0].equal(batch[0][1])
            return super().training_step(batch, batch_idx)

        def on_before_optimizer_step(self, optimizer):
            self.net[2].weight.grad *= torch.nan if self.is_copy else 1

    with pytest.warns(EstimateWarning, match="copy of the model has diverged by step 3"):
        trainer(followed := estimator(), epochs=2).fit(small(Fragile), twins())
    assert not curve(followed).isfinite().any()
    assert curve(followed, "est_train_error").isfinite().all()


def test_the_progress_bar_shows_the_estimate(capsys):
    followed = estimator()
    run = trainer(followed, epochs=2, enable_progress_bar=True)
    run.fit(small(), rows())
    assert run.progress_bar_metrics[KEY] == followed.history[KEY][-1]
    assert KEY in capsys.readouterr().out


@pytest.mark.parametrize("shared", ["layer", "weight"])
@pytest.mark.sees_leak
def test_what_a_model_knows_under_two_names_is_stacked_as_one(shared, said):
    def model():
        made = Model(mlp(6, 4, 4, 4, 1))
        if shared == "layer":
            made.backbone = made.net[0]
        else:
            made.net[4].weight = made.net[2].weight
        return made

    assert_followed(model)
    assert "The copies run stacked" in said[0]
