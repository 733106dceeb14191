"""Soft MIMO detection: the layer's denoisers and linear step, with a precision for each entry."""

import copy
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor, nn

from ..channels.awgn import AWGN
from ..channels.base import Channel, for_both_parts
from ..engine.report import require_finite
from ..layer import GLMVAMPLayer
from ..messages import Measurements, Messages, blend, bounded, extrinsic
from ..operators.cholesky import lmmse_entries, regress_by_gram
from ..operators.link import (
    checked_inputs,
    require_diagonal,
    variances,
    whitened,
    with_enough_digits,
)
from ..support.checks import (
    as_finite,
    as_tensor,
    broadcasts_to,
    fixed,
    require,
    require_choice,
    require_count,
)
from ..support.floats import exact_product, own_precision
from ..support.modules import viewed
from ..support.parameters import Part, pack, unpack
from ..support.special import abs2, parts_of, real_form
from .constellation import Constellation, bit_labels, bit_llrs
from .graph import GraphRefiner

_MOST_HIDDEN = 1024
_MOST_LOGIT = 1e4  # A prior may be infinite.
# The weights of the new messages from the constellation and from the converters.
_X_DAMPING, _Z_DAMPING = 0.33, 0.7
_FIRST_TEMPERING = 0.3  # The factor on γ₁ rises from this to 1.

_NO_GRADIENT = "use GLMVAMP with a narrow GaussianMixture, and give its means by parameters="


class MIMODetector(Part):
    """Bit LLRs for y = h x + w, where each entry of x is a point of a constellation.

    It is called as `detector(y, h, s, prior=None)`, with Sionna's shapes and signs. It is
    expectation propagation (Céspedes et al., 2014) on real and imaginary parts, at one Cholesky
    factorisation for each signal and iteration. Early layers scale the precision of the linear
    step's message down, as if the noise were larger, so that no symbol is fixed too soon.

    Args:
        constellation: K points, or Sionna's `Constellation`. The label of each point is its index
            in binary, the first bit highest.
        receiver: A `Probit` or `Quantized` converter, whose outputs y then holds. s is the noise in
            front of it, unless its own `noise_var` is greater.
        iterations: The number of layers.
        output: "bit" for LLRs, log P(1) / P(0); or "symbol" for the log-probability of each point.
        extrinsic: Take the prior off the output, as a decoder in a loop wants it.
        hard_out: Give decisions: bits as 0.0 or 1.0, or each symbol's index as an int32.
        learn: Whether the parameters train: each layer's damping and tempering, and the network.
        hidden: The width of a graph network that corrects the messages once trained; 0 is none.
        generator: The source of random numbers; torch's own by default.

    Examples:
        >>> qpsk = torch.tensor([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j])
        >>> h = torch.randn(8, 2, dtype=torch.cfloat)
        >>> vt.MIMODetector(qpsk)(h @ qpsk[[1, 2]], h, 0.1) > 0
        tensor([[False,  True],
                [ True, False]])
    """

    def __init__(
        self,
        constellation: Any,
        receiver: Channel | None = None,
        iterations: int = 10,
        *,
        output: str = "bit",
        extrinsic: bool = False,
        hard_out: bool = False,
        learn: bool = False,
        hidden: int = 0,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__()
        # Sionna's object centres and normalises its points only when it is called.
        constellation = constellation() if callable(constellation) else constellation
        points = fixed("constellation", as_finite("constellation", constellation), _NO_GRADIENT)
        if points.ndim != 1 or len(points) < 2:
            raise ValueError("constellation must be a flat list of at least two points.")
        require((points != points[0]).any(), "The constellation's points are all the same.")
        self.output = require_choice("output", output, ("bit", "symbol"))
        if output == "bit":
            bit_labels(len(points), points.real)
        if require_count("hidden", hidden, 0) > _MOST_HIDDEN:
            raise ValueError(f"hidden must be at most {_MOST_HIDDEN}, but is {hidden}.")
        if not isinstance(receiver, Channel | None):
            raise TypeError(f"receiver must be a Probit or a Quantized, not {receiver!r}.")
        self.iterations, self.hidden = require_count("iterations", iterations), hidden
        self.extrinsic, self.hard_out, self.learn = extrinsic, hard_out, learn
        self.receiver = copy.deepcopy(receiver)
        pairs = pack(points if points.is_complex() else torch.complex(points, 0 * points))
        channel = AWGN(1.0) if receiver is None else receiver.on_parts()
        # The layer holds and checks the two denoisers. The detector damps between them its own way.
        self.layer = GLMVAMPLayer(Constellation(pairs), channel, precisions="entry")
        self.raw_damping = nn.Parameter(torch.full((iterations,), _X_DAMPING).logit())
        self.raw_tempering = nn.Parameter(
            torch.linspace(1, _FIRST_TEMPERING, iterations).flip(0).log()
        )
        self.refiner = GraphRefiner(hidden, generator) if hidden else None
        self.requires_grad_(learn).to(points.device, pairs.dtype)
        self.layer.requires_grad_(False)
        if self.receiver is not None:
            self.receiver.requires_grad_(False)

    @property
    def constellation(self) -> Tensor:
        return unpack(cast(Constellation, self.layer.prior).points)

    def forward(self, y: Any, h: Any, s: Any, prior: Any = None) -> Tensor:
        """LLRs of shape (..., S, bits), or log-probabilities of shape (..., S, K); or decisions.

        Args:
            y: The received signals, (..., M).
            h: The channels, (..., M, S).
            s: The noise covariances, (..., M, M); or a variance, or one for each signal.
            prior: What a decoder knows, in the form of the output.
        """
        points = cast(Constellation, self.layer.prior).points
        with own_precision(points.device):
            y, h, s = checked_inputs(y, h, s, points)
            constellation = cast(Constellation, self.layer.prior)
            if prior is not None:
                prior = self._checked_prior(prior, (*h.shape[:-2], h.shape[-1]), points)
                labels = bit_labels(len(points), points).T - 0.5 if self.output == "bit" else None
                of_points = prior if labels is None else exact_product(prior, labels)
                constellation = viewed(constellation, log_prior=of_points)
            logits = constellation.logits(*self._last_message(constellation, y, h, s))
            result = bit_llrs(logits) if self.output == "bit" else logits
            result = result - prior if self.extrinsic and prior is not None else result
            result = result if self.output == "bit" else result.log_softmax(-1)
        require_finite(result)
        if not self.hard_out:
            return result
        return (result > 0).to(result.dtype) if self.output == "bit" else result.argmax(-1).int()

    def _checked_prior(self, prior: Any, streams: tuple[int, ...], points: Tensor) -> Tensor:
        prior = as_tensor("prior", prior).to(points)
        shape = (*streams, len(points).bit_length() - 1 if self.output == "bit" else len(points))
        if prior.shape[-1:] != shape[-1:] or not broadcasts_to(prior.shape, shape):
            raise ValueError(f"prior has shape {tuple(prior.shape)}, but the output has {shape}.")
        require(~prior.isnan(), "prior holds NaN: use 0 where nothing is known.")
        return prior.clamp(-_MOST_LOGIT, _MOST_LOGIT).expand(shape)

    def _last_message(
        self, symbols: Constellation, y: Tensor, h: Tensor, s: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Iterate. It damps the denoisers' messages, which suits symbols, not the linear step's."""
        energy = abs2(self.constellation).mean()
        r2, variance = symbols.moments(h.real.new_zeros(*h.shape[:-2], 2 * h.shape[-1]))
        wide_y, h = with_enough_digits(y, h, s, energy)
        own, wide = partial(_in_dtype, energy.dtype), partial(_in_dtype, h.real.dtype)
        if self.receiver is None:
            y, h = whitened(wide_y, h, s, energy)
            # The message on z is then y itself, so the Gram matrix is formed once.
            gram, matched = real_form(h.mH @ h), parts_of((y.unsqueeze(-2) @ h.conj()).squeeze(-2))
            p2, tau2 = own(parts_of(y), torch.ones_like(parts_of(y)))
        else:
            matrix, (data, noise) = real_form(h), self._converted(y, h, s, energy)
            power = (matrix.square() * variance.unsqueeze(-2)).sum(-1)
            p, power, noise = own((matrix * r2.unsqueeze(-2)).sum(-1), power, noise)
            p2, tau2 = self._from_receiver(p, bounded(1 / power), noise, data)
        gamma2, unit = 1 / variance, (energy / 2).sqrt()
        graph = None if self.refiner is None else self.refiner.graph((h * unit).to(s.dtype))
        for index in range(self.iterations):
            if self.receiver is None:
                r1, gamma1 = own(
                    *extrinsic(regress_by_gram(gram, matched, *wide(r2, gamma2)), gamma2)
                )
            else:
                x2, z2, _ = lmmse_entries(matrix, *Messages(*wide(r2, gamma2, p2, tau2)))
                r1, gamma1, p1, tau1 = own(*extrinsic(x2, gamma2), *extrinsic(z2, tau2))
            gamma1, weight = gamma1 * self.raw_tempering[index].exp(), self.raw_damping[index]
            if self.refiner is not None:
                mean, variance = symbols(r1, gamma1)
                inputs = r1 / unit, gamma1 * unit**2, mean / unit, variance / unit**2, p2, tau2
                graph, r1, gamma1, shift = self.refiner(graph, *inputs, index / self.iterations)
                r1, gamma1, weight = r1 * unit, gamma1 / unit**2, weight + shift
            if index == self.iterations - 1:
                break
            fresh = extrinsic(symbols.estimate_entries(r1, gamma1), gamma1)
            r2, gamma2 = blend(weight.sigmoid(), *fresh, r2, gamma2)
            if self.receiver is not None:
                fresh = self._from_receiver(p1, tau1, noise, data)
                p2, tau2 = blend(torch.full_like(unit, _Z_DAMPING), *fresh, p2, tau2)
        return r1, gamma1

    def _converted(
        self, y: Tensor, h: Tensor, s: Tensor, energy: Tensor
    ) -> tuple[Measurements, Tensor]:
        """The converters' outputs, and the noise in each part that is not the receiver's own."""
        receiver, channel = cast(Channel, self.receiver), self.layer.channel
        receiver.check_size(y.shape[-1])
        receiver.check_observed(y, receiver.mask)
        require_diagonal(s)
        noise = for_both_parts(variances(s, h, energy)) / 2 - getattr(channel, "noise_var", 0.0)
        return Measurements(channel.prepare(parts_of(y), channel.mask), channel.mask), noise.relu()

    def _from_receiver(
        self, p: Tensor, tau: Tensor, noise: Tensor, data: Measurements
    ) -> tuple[Tensor, Tensor]:
        """The converters' message on z. The noise widens the message on its way in and out."""
        tau = tau / (1 + tau * noise)
        p, tau = extrinsic(self.layer.channel.estimate_entries(p, tau, data.y, data.mask), tau)
        return p, tau / (1 + tau * noise)


def _in_dtype(dtype: torch.dtype, *tensors: Tensor) -> list[Tensor]:
    return [tensor.to(dtype) for tensor in tensors]
