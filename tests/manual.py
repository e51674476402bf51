"""Running the manual's code, and checking or rewriting the outputs that it shows.

After a ``python`` block, a ``text`` block is what the code prints, and a ``log`` block is the
callback's start-up message. ``python -m tests.manual`` writes today's outputs into the pages.
"""

import io
import os
import re
import shutil
import tempfile
import textwrap
from contextlib import redirect_stdout
from typing import NamedTuple
from unittest.mock import patch

import matplotlib as mpl
import torch

from tests.support import ROOT

DOCS = ROOT / "docs"
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```$", re.DOTALL | re.MULTILINE)
NUMBER = re.compile(r"(-?\d+(?:\.\d+)?(?:e[-+]\d+)?)")
# Another processor rounds otherwise, and training magnifies that.
TOLERANCE = 0.01


class Output(NamedTuple):
    shown: re.Match
    found: str


def sections(page):
    """The page's blocks, by the heading that they stand under."""
    text, found = (DOCS / page).read_text(encoding="utf-8"), {}
    for block in BLOCK.finditer(text):
        heading = re.findall(r"^##? (.*)", text[: block.start()], re.MULTILINE)[-1]
        found.setdefault(heading, []).append(block)
    return found


def programs():
    """Each program of the manual by name, as its page and its blocks."""
    found = {
        page: (page, [block for blocks in sections(page).values() for block in blocks])
        for page in ("tutorial.md", "api.md", "paper.md")
    }
    recipes = sections("recipes.md")
    set_up = recipes.pop("Set-up")
    return found | {name: ("recipes.md", set_up + blocks) for name, blocks in recipes.items()}


def run(blocks, names):
    """Run the code among the blocks, and return each shown output beside the real one."""
    mpl.use("agg")
    outputs, printed, said = [], io.StringIO(), []
    for block in blocks:
        kind, content = block.groups()
        if kind == "python":
            assert not printed.getvalue(), f"The manual does not show: {printed.getvalue()}"
            said = []
            listening = patch("torch_gen_est.callback.fit.rank_zero_info", said.append)
            with redirect_stdout(printed), listening:
                exec(content, names)
        elif kind == "text":
            outputs.append(Output(block, printed.getvalue()))
            printed = io.StringIO()
        elif kind == "log":
            outputs.append(Output(block, textwrap.fill(said[0], 96) + "\n"))
    assert not printed.getvalue(), f"The manual does not show: {printed.getvalue()}"
    return outputs


def agree(shown, found):
    """Whether two outputs have the same words, and the same numbers but for rounding."""
    first, second = (NUMBER.split(" ".join(text.split())) for text in (shown, found))
    if first[::2] != second[::2]:
        return False
    for written, true in zip(first[1::2], second[1::2], strict=True):
        last_digit = 10.0 ** -len(written.partition(".")[2]) if "." in written else 0
        if abs(float(written) - float(true)) > max(1.01 * last_digit, TOLERANCE * abs(float(true))):
            return False
    return True


def rewrite():
    by_page = {}
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for page, blocks in programs().values():
            by_page.setdefault(page, []).extend(run(blocks, {}))
        shutil.copy("curves.png", DOCS / "figures" / "tutorial.png")
        os.chdir(ROOT)
    for page, outputs in by_page.items():
        text = (DOCS / page).read_text(encoding="utf-8")
        for shown, found in sorted(outputs, key=lambda output: -output.shown.start()):
            text = text[: shown.start(2)] + found + text[shown.end(2) :]
        (DOCS / page).write_text(text, encoding="utf-8")


if __name__ == "__main__":
    torch.set_num_threads(1)
    rewrite()
