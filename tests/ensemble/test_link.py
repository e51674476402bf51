import pytest
import torch
import torch.nn.functional as F

from torch_gen_est.ensemble.link import Link, class_probabilities, find_link

SEVERAL = {
    "logits": lambda z: z,
    "probabilities": lambda z: z.softmax(1),
    "log_probabilities": lambda z: z.log_softmax(1),
}
BINARY = {"logit": lambda z: z, "probability": torch.sigmoid}


@pytest.mark.parametrize(
    ("forms", "shape"),
    [(SEVERAL, (9, 4)), (SEVERAL, (9, 4, 3)), (BINARY, (9,)), (BINARY, (9, 1)), (BINARY, (9, 3))],
)
def test_a_classifiers_output_is_named_whatever_its_loss_was_given(forms, shape):
    z = 3 * torch.randn(shape)
    for given, to_loss in forms.items():
        for returned, to_output in forms.items():
            output = {"features": torch.randn(shape), "rest": (None, to_output(z))}
            assert find_link(output, to_loss(z), given) == Link(2, returned)
        assert find_link(z / 2, to_loss(z), given) is None


def test_a_binary_model_may_change_its_number_of_columns():
    z = torch.randn(9, 2)
    assert find_link(z.softmax(1)[:, 1], z, "logits").scale == "probability"
    assert find_link(z.softmax(1), z[:, 1] - z[:, 0], "logit").scale == "probabilities"


def test_a_scaling_of_the_target_is_recovered():
    z = torch.randn(20, 3)
    link = find_link(z * torch.tensor([250.0, -0.01, 1.0]) + torch.tensor([1e4, 2, 0]), z, "value")
    assert link.slope == pytest.approx([250, -0.01, 1], rel=1e-4)
    assert link.offset == pytest.approx([1e4, 2, 0], rel=1e-4)


def test_the_identity_is_preferred_and_allows_for_rounding():
    z = torch.randn(20)
    assert find_link((2 * z, z[:, None] + 1e-6), z, "value") == Link(1, "value")
    assert find_link(z, z.bfloat16(), "value") == Link(0, "value")
    assert find_link(z[0], z[:1], "value") == Link(0, "value")


def test_what_is_not_a_line_is_no_link():
    z = torch.randn(20, 1)
    for output in (z.exp(), (z / 50).exp(), z.relu(), z.flip(0), z * 0, z.long(), z / 0, "text"):
        assert find_link(output, z, "value") is None
    assert find_link(z[:2].exp(), z[:2], "value") is None
    assert find_link(z[:0], z[:0], "value") is None


def test_probabilities_give_the_cross_entropy():
    z, y = torch.randn(9, 4), torch.randint(2, (9,))
    for scale, form in SEVERAL.items():
        found = F.nll_loss(class_probabilities(form(z), scale).log(), y)
        torch.testing.assert_close(found, F.cross_entropy(z, y))
    for scale, form in BINARY.items():
        found = F.nll_loss(class_probabilities(form(z[:, :1]), scale).log(), y)
        torch.testing.assert_close(found, F.binary_cross_entropy_with_logits(z[:, 0], y.float()))
    with pytest.raises(ValueError, match="regression"):
        class_probabilities(z, "value")
