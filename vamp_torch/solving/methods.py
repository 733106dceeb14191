"""The methods that `solve` has."""

from dataclasses import dataclass
from typing import NamedTuple

from ..engine.inference import Options, inferred, run_with
from ..engine.loop import Problem, Stepper
from ..engine.starts import first_messages
from ..engine.steppers import AdaptiveDamping
from ..layer import GLMVAMPLayer
from ..messages import Measurements, Messages
from ..operators.base import Operator
from ..results import Posterior
from ..support.progress import counting
from .models import Model


class Method(NamedTuple):
    """A kind of layer, how it is stepped, and its budget."""

    name: str
    precisions: str
    update: str
    iterations: int
    tol: float
    stepper: type[Stepper] = AdaptiveDamping
    damping: float = 1.0
    shows_progress: bool = False

    def infer(
        self, model: Model, operator: Operator, data: Measurements, start: Messages | None = None
    ) -> tuple[Posterior, Problem]:
        """The result, and the problem as it was run: with the values that tuning found."""
        layer = GLMVAMPLayer(
            model.prior,
            model.channel,
            self.damping,
            precisions=self.precisions,
            update=self.update,
            rescale=model.wants_amplitude_step and self.name == "vamp",
        ).to(operator.device, operator.anchor.dtype)
        operator = layer.precision_rule.operator_from(operator)
        if start is None:
            start = first_messages(_start(layer, operator, data), layer, operator, data)
            if model.level is not None:
                start = start._replace(p=start.p + model.level)
        problem = Problem([layer], layer.prior, operator, data)
        with counting([layer], self.name, self.iterations, self.shows_progress):
            options = Options(self.iterations, self.tol, tune=model.tuned, is_guarded=True)
            run = run_with(options, self.stepper(), problem, start)
        return inferred(run, self.tol).post, run.problem


# A change of 1e-3 is an error of -60 dB. An iteration of "entry" is dear, so it stops sooner.
METHODS = {
    "vamp": Method("vamp", "shared", "paper", 200, 1e-3),
    "entry": Method("entry", "entry", "paper", 100, 3e-3),
    "admm": Method("admm", "shared", "admm", 200, 1e-3),
    "block": Method("block", "block", "paper", 200, 1e-3),
}


@dataclass(frozen=True)
class Settings:
    """What the user chose. None leaves the choice to the plan."""

    method: str
    iterations: int | None
    tol: float | None
    damping: float | None
    progress: bool = False


def _start(layer: GLMVAMPLayer, operator: Operator, data: Measurements) -> str:
    if layer.channel.loses_phase:
        return "spectral"
    zeros = data.y.new_zeros(len(data.y), operator.shape[-1])
    return "prior" if layer.prior.has_moments(zeros) else "paper"
