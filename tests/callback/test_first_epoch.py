"""An estimate from part of the first epoch is of other rows than the next, so it wins nothing."""

import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from torch.utils.data import DataLoader, IterableDataset

from tests.halves import KEY, X, Y, rows, small
from tests.support import Model, curve, trainer
from torch_gen_est import GeneralizationEstimator


class Arriving(IterableDataset):
    """Rows without indices become known only as they arrive."""

    def __len__(self):
        return len(X)

    def __iter__(self):
        return zip(X, Y + 5 * (torch.arange(24) >= 8)[:, None], strict=True)


class Validated(Model):
    def validation_step(self, batch, batch_idx):
        return None


def easy_start(*callbacks, **options):
    """The first batch has far smaller errors than the others."""
    followed = GeneralizationEstimator("folds", folds=2, every_n_steps=1, restore_best=True)
    run = trainer(*callbacks, followed, enable_checkpointing=True, **options)
    run.fit(small(Validated), DataLoader(Arriving(), 8), rows())
    return followed, run


@pytest.mark.parametrize(
    ("arguments", "options"),
    [
        ({"every_n_train_steps": 1}, {}),
        ({"every_n_train_steps": 1, "save_top_k": 2, "save_last": True}, {}),
        ({}, {"val_check_interval": 0.34}),
    ],
)
def test_it_wins_neither_a_checkpoint_nor_best_step(arguments, options):
    saver = ModelCheckpoint(monitor=KEY, **arguments)
    followed, _ = easy_start(saver, epochs=2, **options)
    assert curve(followed).argmin() == 0
    assert followed.best_step == 3 + curve(followed)[2:].argmin()
    kept = [torch.load(path)["global_step"] for path in saver.best_k_models]
    assert min(kept) >= 3
    assert torch.load(saver.best_model_path)["global_step"] == followed.best_step


def test_it_starts_no_count_of_patience():
    stopper = EarlyStopping(KEY, patience=1)
    followed, run = easy_start(stopper, epochs=2, val_check_interval=0.34)
    assert run.global_step > 3
    assert stopper.best_score == pytest.approx(curve(followed)[2:].min())


def test_a_run_cut_in_its_first_epoch_saves_but_does_not_win_after_a_resume():
    first, second = (ModelCheckpoint("kept", monitor=KEY) for _ in range(2))
    easy_start(first, max_steps=1)
    followed = GeneralizationEstimator("folds", folds=2, restore_best=True)
    run = trainer(followed, second, epochs=3, enable_checkpointing=True)
    run.fit(small(Validated), DataLoader(Arriving(), 8), rows(), ckpt_path=first.best_model_path)
    assert torch.load(second.best_model_path)["global_step"] == followed.best_step > 1
