"""How each kind of prior is best run. Whatever depends on that kind looks it up here."""

from typing import Any, NamedTuple

from ..channels.base import Channel
from ..priors.base import Prior
from ..support.checks import require_choice
from .precisions import Precisions
from .updates import ADMMUpdate, CautiousADMMUpdate, PaperUpdate, UnitFreeADMMUpdate


class Regime(NamedTuple):
    """Where a field is None, each of `solve`'s methods has its own."""

    admm: type[ADMMUpdate]  # What `update="admm"` stands for.
    stepper: str  # How `solve` steps: a key of `STEPPERS`.
    iterations: int | None = None
    tolerances: tuple[float, float] | None = None  # In float32, and in float64.
    # If not, they cannot test a noise level, and an answer is scored on hidden measurements.
    has_exact_variances: bool = True
    is_of_images: bool = False  # Neighbouring entries fill each other's gaps, as under a mask.
    is_quick: bool = True  # Iterations are cheap enough for a plan of many stages.


_FOR_IMAGES: dict[str, Any] = {
    "has_exact_variances": False,
    "is_of_images": True,
    "is_quick": False,
}
ANALYTIC = Regime(ADMMUpdate, "adaptive")
# A convex problem has one optimum, which users compare with other solvers' to many digits.
CONVEX = Regime(ADMMUpdate, "splitting", 2000, (1e-5, 1e-8))
# Each iteration calls a network once or twice, and the image has settled after 30.
NEURAL = Regime(CautiousADMMUpdate, "fixed", 30, **_FOR_IMAGES)
# An image's error is -35 dB at best, and this tolerance is -54.
UNIT_FREE = Regime(UnitFreeADMMUpdate, "fixed", 100, (2e-3, 2e-3), **_FOR_IMAGES)

_REGIMES = {"analytic": ANALYTIC, "convex": CONVEX, "neural": NEURAL, "unit-free": UNIT_FREE}
UPDATES = "paper", "admm"


def regime_of(prior: Prior, channel: Channel) -> Regime:
    """The prior's own, except that a problem is convex only if both parts are, and one is MAP."""
    regime = _REGIMES[require_choice("regime", prior.regime, tuple(_REGIMES))]
    if regime is CONVEX and not (channel.is_convex and (prior.is_map or channel.is_map)):
        return ANALYTIC
    return regime


def update_for(name: str, prior: Prior, channel: Channel, precisions: Precisions) -> PaperUpdate:
    kind = PaperUpdate if name == "paper" else regime_of(prior, channel).admm
    if kind is UnitFreeADMMUpdate and precisions.is_per_entry:  # That form has one step size.
        kind = CautiousADMMUpdate
    return kind(prior, precisions)
