"""Draws methods.png: the rows of each fold, and the Onsager correction beside real retraining."""

import copy
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from torch import nn

from torch_gen_est import algorithm_1

TRAINED, HELD_OUT = "0.82", "C0"
ROWS, FEATURES, RATE, STEPS, SHOWN = 300, 600, 0.3, 30, 8


def draw_folds(ax):
    fold = torch.tensor([2, 0, 4, 1, 3, 0, 3, 2, 1, 4, 1, 4, 0, 2, 3])
    held_out = torch.stack([fold == own for own in range(-1, 5)])
    ax.pcolormesh(held_out, cmap=ListedColormap([TRAINED, HELD_OUT]), edgecolors="white", lw=2)
    ax.set_yticks(torch.arange(6) + 0.5, ["your model", *(f"copy {k}" for k in range(1, 6))])
    ax.set(xticks=[], xlabel="training rows", ylim=(6, 0), frame_on=False)
    ax.tick_params(length=0)
    ax.set_title("Folds: each row is scored by the copy that left it out")
    keys = Patch(color=TRAINED, label="trains on it"), Patch(color=HELD_OUT, label="predicts it")
    ax.legend(handles=keys, frameon=False, ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.1))


def trained(start, x, y):
    model = copy.deepcopy(start)
    *_, record = algorithm_1(model, x, y, RATE, STEPS)
    return model.requires_grad_(False), record


def draw_correction(ax):
    torch.manual_seed(0)
    x = torch.randn(ROWS, FEATURES)
    y = (x @ torch.randn(FEATURES) / FEATURES**0.5).tanh() + 0.5 * torch.randn(ROWS)
    start = nn.Sequential(nn.Linear(FEATURES, 5), nn.Tanh(), nn.Linear(5, 1))
    model, record = trained(start, x, y)
    own, corrected = model(x[:SHOWN])[:, 0], model[1:](record.corrected[:SHOWN].float())[:, 0]
    retrained = []
    for row in range(SHOWN):
        others = torch.arange(ROWS) != row
        retrained.append(float(trained(start, x[others], y[others])[0](x[row])))
        arrow = {"arrowstyle": "->", "color": HELD_OUT, "shrinkA": 4, "shrinkB": 4}
        ax.annotate("", (row, corrected[row]), (row, own[row]), arrowprops=arrow)
    ax.plot(y[:SHOWN], "_", color="black", ms=18, label="target")
    ax.plot(own, "o", color="0.55", label="your model's prediction")
    ax.plot(corrected, "o", color=HELD_OUT, label="corrected")
    ax.plot(retrained, "x", color="C3", ms=9, label="retrained without the row")
    ax.set(xticks=[], xlabel="eight training rows", ylabel="prediction")
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_title("Onsager: each row's pull on the model is undone")
    ax.legend(frameon=False, ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.1))


figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
draw_folds(left)
draw_correction(right)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)
