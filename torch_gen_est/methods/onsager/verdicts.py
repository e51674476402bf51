"""What the user is told when a run is outside the regime. Only the first warning is given."""

from torch_gen_est.base.errors import Notices
from torch_gen_est.methods.onsager.features import Profile
from torch_gen_est.methods.onsager.spectrum import Spectrum

_KIND = "regime"


def check_isotropy(notices: Notices, profile: Profile, isotropic: Spectrum) -> None:
    assumed = isotropic.counts[0]
    variance, found = profile.mean_length / assumed, profile.spectrum.effective_dimension
    if not 0.8 < variance < 1.25 or found < assumed / 2:
        notices.warn(
            _KIND,
            'method="paper" assumes independent features of unit variance. These have mean square '
            f"{variance:.2g} and {found:.0f} effective dimensions of {assumed:.0f}, so the "
            'estimate can be several times too high. Use method="auto".',
        )


def warn_of_features(notices: Notices, shortfall: str, tangents: bool) -> None:
    expected = "5 to 50% off" if tangents else "20 to 50% off, mostly too low"
    notices.warn(
        _KIND,
        f"This run is outside the regime of the estimate: {shortfall}. Late in training, expect "
        f'it to be {expected}. method="folds" has no such limit.',
    )


def warn_of_steps(notices: Notices, shortfall: str, epoch: int) -> None:
    notices.warn(
        _KIND,
        f"In epoch {epoch} this run is outside the regime of the estimate: {shortfall}. It can be "
        'several times too high. Lower the rate, or use method="folds".',
    )
