"""The network for the standard linear model."""

from collections.abc import Iterable
from typing import Any, cast

from torch import Tensor

from .channels.awgn import AWGN
from .channels.base import Channel
from .layer import VAMPLayer
from .messages import Messages
from .network import GLMVAMP
from .priors.base import Prior


class VAMP(GLMVAMP):
    """VAMP for y = A x + N(0, noise_var): the paper's Algorithm 1, with two products an iteration.

    y has shape (..., M), and the estimate (..., N). It has the methods of `GLMVAMP`.

    Args:
        operator: A, as for `GLMVAMP`.
        prior: p(x).
        noise_var: One variance, or one for each signal, of shape (..., 1).
        iterations: The number of layers.
        damping: The weight of the new message, in (0, 1]; 1 is none.
        learn: Which of "prior", "channel" (the noise variance) and "damping" train; True is these.
        tied: Whether the layers share their parameters.
        init: "paper", "prior" or `Messages`.
        checkpoint: Recompute each layer in the backward pass, to save memory.
        precisions: "shared", "entry" or "block", as for `GLMVAMP`.
        update: "paper" or "admm", likewise.

    Examples:
        >>> A, x = vt.random_matrix(64, 128), vt.sparse_signal(128, nonzeros=6)
        >>> net = vt.VAMP(A, vt.BernoulliGaussian(0.05), noise_var=1e-6)
        >>> bool(vt.nmse(net(A @ x), x) < 1e-6)
        True
    """

    layer_class = VAMPLayer

    def __init__(
        self,
        operator: Any,
        prior: Prior,
        noise_var: float | Tensor,
        iterations: int = 20,
        *,
        damping: float = 1.0,
        learn: bool | str | Iterable[str] = (),
        tied: bool = False,
        init: str | Messages = "paper",
        checkpoint: bool = False,
        precisions: str = "shared",
        update: str = "paper",
    ) -> None:
        if isinstance(noise_var, Channel):
            raise TypeError("VAMP takes a noise variance. For a channel, use GLMVAMP.")
        channel = AWGN(noise_var)
        if channel.noise_var.shape[-1:] not in ((), (1,)):
            raise ValueError("For a noise variance for each measurement, use GLMVAMP with AWGN.")
        super().__init__(
            operator,
            prior,
            channel,
            iterations,
            damping=damping,
            learn=learn,
            tied=tied,
            init=init,
            checkpoint=checkpoint,
            precisions=precisions,
            update=update,
        )

    @property
    def noise_var(self) -> Tensor:
        """The last layer's noise variance."""
        return cast(AWGN, self.channel).noise_var

    def arguments(self) -> dict[str, Any]:
        if not isinstance(self.channel, AWGN):
            raise TypeError("The last layer of a VAMP must keep an AWGN channel: use GLMVAMP.")
        return super().arguments()
