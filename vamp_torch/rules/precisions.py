"""How many precisions a message has: one for a signal, for each entry, or for each block."""

from typing import Any, Self

from torch import Tensor

from ..denoiser import Denoiser
from ..messages import Estimate, Messages, precision_ratio
from ..operators.base import Operator
from ..operators.cholesky import require_affordable
from ..operators.convert import as_operator
from ..support.cpu import mean_of, times
from ..support.special import abs2
from .block_precisions import PerBlock


class Shared:
    """The paper's γ and τ. The linear step then needs only the SVD of A, which is found once."""

    is_per_entry = False  # The messages hold a precision for each entry.
    has_algorithm_1 = True  # Under Gaussian noise, a layer can do with no message on z.
    most_damping = 0.9  # Adaptive damping starts here; a full step lets rare signals wander.

    def for_prior(self, prior: Denoiser) -> Self:
        """The form of this rule that suits the prior."""
        return self

    def operator_from(self, given: Any, like: Operator | None = None) -> Operator:
        return as_operator(given, like)

    def ready(self, operator: Operator) -> Operator:
        """The operator for one pass of a network."""
        return operator.current()

    def of_x(self, gamma: Tensor, operator: Operator) -> Tensor:
        """The precision that the prior is given. Columns of unequal norm each have their own."""
        return operator.entry_precision(gamma)

    def of_z(self, tau: Tensor, operator: Operator) -> Tensor:
        """The precision that the channel is given."""
        return operator.row_precision(tau)

    def denoise_x(self, prior: Denoiser, operator: Operator, *message: Any) -> Estimate:
        return prior.estimate(*message)

    denoise_z = denoise_x

    def measured(self, messages: Messages, operator: Operator) -> Messages:
        """The denoisers' messages, with the precisions that the linear step is to go by."""
        return messages

    def couple(self, messages: Messages, operator: Operator) -> tuple[Estimate, Estimate]:
        """The linear step: the estimates of x and of z under z = A x."""
        return operator.lmmse(messages.r, messages.p, precision_ratio(messages.gamma, messages.tau))

    def log_det(self, messages: Messages, operator: Operator) -> Tensor:
        """log det(A Γ⁻¹ Aᴴ + T⁻¹), where Γ and T hold the precisions."""
        return operator.log_det(messages.gamma, messages.tau)

    def project(self, p: Tensor, operator: Operator) -> Tensor:
        """p in the form that `regress` takes."""
        return operator.project(p)

    def regress(self, projected: Messages, operator: Operator) -> Estimate:
        """The linear step for x alone."""
        r, gamma, p, tau = projected
        return operator.regress(r, p, precision_ratio(gamma, tau))

    def pooled(self, variance: Tensor, operator: Operator) -> Tensor:
        """The 1 / γ of a message whose entries have these variances."""
        return mean_of(operator.entry_precision(variance))

    def variance_of_z(self, variance: Tensor, operator: Operator) -> Tensor:
        """The 1 / τ of A x, where the entries of x are independent and have these variances."""
        return operator.row_energy(variance)


class PerEntry:
    """Expectation propagation. The linear step is a Cholesky factorisation for each signal."""

    is_per_entry = has_algorithm_1 = True
    most_damping = 0.5  # Every entry moves at once, so longer steps overshoot.

    def for_prior(self, prior: Denoiser) -> Self:
        return self

    def operator_from(self, given: Any, like: Operator | None = None) -> Operator:
        operator = as_operator(given, like, factorise=False)
        require_affordable(operator.shape)
        return operator

    def ready(self, operator: Operator) -> Operator:
        return operator

    def of_x(self, gamma: Tensor, operator: Operator) -> Tensor:
        return gamma

    of_z = project = pooled = of_x  # No average is taken, so there is nothing to convert.

    def denoise_x(self, prior: Denoiser, operator: Operator, *message: Any) -> Estimate:
        return prior.estimate_entries(*message)

    denoise_z = denoise_x

    def measured(self, messages: Messages, operator: Operator) -> Messages:
        return messages

    def couple(self, messages: Messages, operator: Operator) -> tuple[Estimate, Estimate]:
        return operator.lmmse_entries(*messages)[:2]

    def log_det(self, messages: Messages, operator: Operator) -> Tensor:
        return operator.lmmse_entries(*messages, with_z=False).log_det

    def regress(self, projected: Messages, operator: Operator) -> Estimate:
        return operator.lmmse_entries(*projected, with_z=False).x

    def variance_of_z(self, variance: Tensor, operator: Operator) -> Tensor:
        return times(variance, abs2(operator.to_dense()).mT)


Precisions = Shared | PerEntry | PerBlock
PRECISIONS: dict[str, Precisions] = {"shared": Shared(), "entry": PerEntry(), "block": PerBlock()}
