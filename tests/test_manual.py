"""The manual's code runs, prints what the manual shows, and its links lead somewhere."""

import inspect
import re

import pytest
import torch

import torch_gen_est
from tests import manual
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted(manual.DOCS.glob("*.md"))]
PROGRAMS = manual.programs()


def text_of(page):
    return page.read_text(encoding="utf-8")


def code_of(page):
    return [block[2] for block in manual.BLOCK.finditer(text_of(page)) if block[1] == "python"]


@pytest.mark.parametrize("name", PROGRAMS)
def test_the_code_prints_what_the_manual_shows(name):
    if name == "tutorial.md" and torch.__version__ < "2.10":
        pytest.skip("It loads a checkpoint by its path, which older torch cannot do safely.")
    _, blocks = PROGRAMS[name]
    outputs = manual.run(blocks, {})
    assert len(outputs) == sum(block[1] in ("text", "log") for block in blocks)
    for shown, found in outputs:
        assert manual.agree(shown[2], found), f"The manual shows\n{shown[2]}but it is\n{found}"


def test_no_code_is_left_out():
    tested = {block[2] for _, blocks in PROGRAMS.values() for block in blocks}
    assert {code for page in PAGES[1:] for code in code_of(page)} <= tested


@pytest.mark.parametrize(
    ("found", "agrees"),
    [
        ("error  0.52 at step 40", True),
        ("error 0.53 at step 40", True),
        ("error 0.55 at step 40", False),
        ("error 0.52 at step 41", False),
        ("loss 0.52 at step 40", False),
        ("error nan at step 40", False),
    ],
)
def test_only_rounding_may_differ(found, agrees):
    assert manual.agree("error 0.52 at step 40", found) == agrees


def test_the_readmes_code_stops_a_run():
    names = {}
    set_up = manual.sections("recipes.md")["Set-up"]
    manual.run(set_up, names)
    rows = names["TensorDataset"](names["pixels"][:60], names["digits"][:60])
    names["model"] = names["MLP"](64, 10, lr=0.1)
    names["train_loader"] = names["DataLoader"](rows, batch_size=30)
    for code in code_of(PAGES[0]):
        exec(code, names)
    assert 3 < names["trainer"].current_epoch < 100


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", manual.BLOCK.sub("", text_of(page)), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for link in re.findall(r"\]\((?!http)([^)]*)\)", manual.BLOCK.sub("", text_of(page))):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors_of(target), link


@pytest.mark.parametrize("name", torch_gen_est.__all__)
def test_the_reference_names_all_that_is_public(name):
    quoted = " ".join(re.findall(r"`([^`\n]+)`", text_of(manual.DOCS / "api.md")))
    public, wanted = getattr(torch_gen_est, name), {name}
    if name in ("GeneralizationEstimator", "Tracker"):
        wanted |= set(inspect.signature(public).parameters)
    if name in ("GeneralizationEstimator", "Tracker", "Ensemble"):
        inherited = set(dir(public.__base__))
        wanted |= {own for own in vars(public) if not own.startswith("_") and own not in inherited}
    assert wanted <= set(re.findall(r"\w+", quoted))
