"""A network that gives the posterior's mean and its variance."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from ..messages import Estimate, summarise
from ..support.checks import as_noise_range, as_shape, require_count, require_real
from ..support.cpu import constant, mean_of, tanh_of
from ..support.declaring import derived, once_a_pass
from ..support.floats import own_precision
from ..support.parameters import pack, unpack
from ..support.special import abs2
from ..support.variance_loss import variance_loss
from .base import ErrorInDecibels, Prior
from .examples import as_examples, entry_moments, with_noise
from .unet import UNet
from .weights import reset_weights

_USUAL_NOISE = 0.03, 8.0  # Over the signals' spread: from a good answer to no answer at all.
_MOST_LOG_FACTOR = 12.0  # On the variance.
_SAMPLED = 1000  # Signals that the median is taken from.
_STRANGE_SHARE, _STRANGE_GAIN = 0.03, 1.5
# Posterior samples need noise so many times lower than the layers give, in this share of the draws.
_QUIETER, _QUIET_SHARE = 4.0, 0.35
_FIRST_BATCHES = 120  # They have none of it, which would cost a brief training 2 to 3 dB.
_USUAL_HIDDEN = 16  # A wider network needs a lower rate, in proportion.


class _Units(NamedTuple):
    """What the examples and the range of noise fix."""

    centre: Tensor
    background: Tensor
    precisions: Tensor  # Of each entry, about the centre.
    about_centre: Tensor  # The mean variance of an entry.
    about_background: Tensor
    deviation: Tensor
    least_noise: Tensor
    most_noise: Tensor


class NeuralPrior(Prior):
    """A small U-Net that gives each entry's posterior mean and variance, for sequences and images.

    It corrects the Wiener estimate of each entry, and starts equal to it. The variance is the
    network's own, so it needs no probe of the divergence, and each entry gets an error bar.

    It works in the units of its example signals. `vamp_training.fit` and `VAMPModule` take those
    from the training data; in a loop of your own, call `set_units(x)` first.

    Args:
        shape: (length,), (height, width) or (channels, height, width). Signals are flattened.
        hidden: The number of channels at the finest level.
        noise_range: The least and the greatest deviation of noise that it is trained for, in the
            units of x; by default 0.03 and 8 times the signals' own. Outside that range it fades
            into the Wiener estimate.
        complex_signals: Whether the signals are complex.
        channels_last: The shape is (height, width, channels).
        generator: The source of the first weights; torch's own by default.

    Examples:
        >>> x = 500 + torch.randn(100, 64).cumsum(-1)
        >>> prior = vt.NeuralPrior((64,)).set_units(x)
        >>> mean, variance = prior(x + torch.randn(100, 64), torch.ones(1))
        >>> mean.shape, variance.shape
        (torch.Size([100, 64]), torch.Size([100, 64]))
    """

    takes_entry_precisions = False
    regime = "neural"
    learns_variance = True
    needs_units = derived(lambda prior: not prior.has_units)
    is_pretrained = derived(lambda prior: bool(prior.has_units and prior.body.tail.weight.any()))
    pretraining_rate = derived(
        lambda prior: Prior.pretraining_rate * min(1, _USUAL_HIDDEN / prior.hidden)
    )
    packed_mean: Tensor
    packed_background: Tensor
    var: Tensor
    has_units: Tensor
    _least_usual: float | None = None  # The least noise that the layers give it.
    _batches_seen = 0

    def __init__(
        self,
        shape: Sequence[int],
        *,
        hidden: int = 16,
        noise_range: tuple[float, float] | None = None,
        complex_signals: bool = False,
        channels_last: bool = False,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__()
        self.shape, self.hidden = as_shape("shape", shape), require_count("hidden", hidden)
        if not 1 <= len(self.shape) <= 3:
            raise ValueError(
                "shape must be (length,), (height, width) or (channels, height, width), but is "
                f"{self.shape}."
            )
        if channels_last and len(self.shape) != 3:
            raise ValueError(f"channels_last needs (height, width, channels), not {self.shape}.")
        self.noise_range, self.complex_signals = as_noise_range(noise_range), bool(complex_signals)
        self.channels_last = bool(channels_last)
        (channels, height, width), parts = self._planes, 1 + self.complex_signals
        self.body = UNet(2 * parts * channels, (2 * parts + 2) * channels, (height, width), hidden)
        reset_weights(self.body, generator)
        for name, weight in self.body.named_parameters():
            if name.endswith(("second.weight", "modulation.weight", "tail.weight")):
                nn.init.zeros_(weight)
        self.register_buffer("packed_mean", torch.zeros(math.prod(self.shape), parts))
        self.register_buffer("packed_background", torch.zeros(math.prod(self.shape), parts))
        self.register_buffer("var", torch.ones(math.prod(self.shape)))
        self.register_buffer(
            "has_units", torch.zeros(())
        )  # Not a bool, which averaging would break.

    @property
    def _planes(self) -> tuple[int, ...]:
        """(channels, height, width)."""
        return (self.shape[2], *self.shape[:2]) if self.channels_last else (1, 1, *self.shape)[-3:]

    @torch.no_grad()
    def set_units(self, x: Any) -> Self:
        """Take each entry's mean and variance from example signals, of shape (count, N).

        The median of all entries becomes the background, such as the black around a digit. If it
        was trained before, its `noise_range` changes with them.
        """
        x = as_examples(x, self.shape)
        if x.is_complex() and not self.complex_signals:
            raise TypeError(
                "These signals are complex: build NeuralPrior with complex_signals=True."
            )
        x = x.cdouble() if self.complex_signals else x
        (mean, var), parts = entry_moments(x), pack(x)
        if self.noise_range is not None and self.is_pretrained:
            (least, most), growth = self.noise_range, float(var.mean() / self.var.mean()) ** 0.5
            self.noise_range, self._least_usual = (growth * least, growth * most), None
        self.packed_mean.copy_(pack(mean))
        usual = parts[:: -(-len(x) // _SAMPLED)].flatten(0, 1).median(0).values
        self.packed_background.copy_(usual.clamp(parts.amin(0), parts.amax(0)))
        self.var.copy_(var)
        self.has_units.fill_(1)
        return self

    def expect_noise(self, least: float, most: float) -> None:
        if self.noise_range is None:
            self.noise_range, self._least_usual = (least / _QUIETER, most), least

    def denoising_loss(self, x: Tensor, error: ErrorInDecibels) -> Tensor:
        x, is_usual = _with_strangers(x, self.moments(x)[0])
        r, sigma = with_noise(x, *self._training_levels(x[..., :1].real))
        mean, variance = self(r, sigma**-2)
        # The few strangers' errors would swell every variance, tenfold after a brief training.
        of_variance = variance_loss(mean, variance, x, is_usual)
        return error(mean, x) + of_variance

    def _training_levels(self, like: Tensor) -> tuple[Tensor | float, Tensor | float]:
        """The range of each signal's noise in this batch: the layers' own, or that below it."""
        (least, most), usual = self.noise_levels(), self._least_usual
        if usual is None:
            return least, most
        if self._batches_seen < 2 * _FIRST_BATCHES:  # From then on, a step can be replayed.
            self._batches_seen += 1
        if self._batches_seen <= _FIRST_BATCHES:
            return usual, most
        ramp = min(1, self._batches_seen / _FIRST_BATCHES - 1)
        is_quiet = torch.rand_like(like) < ramp * _QUIET_SHARE
        return least.where(is_quiet, usual), most.where(~is_quiet, usual)

    def noise_levels(self) -> tuple[Tensor, Tensor]:
        """The ends of `noise_range`, or those that stand for it."""
        unit = torch.ones_like(self.has_units) if self.noise_range else self.var.mean().sqrt()
        least, most = self.noise_range or _USUAL_NOISE
        return least * unit, most * unit

    @once_a_pass
    def _units(self) -> _Units:
        centre, background = unpack(self.packed_mean), unpack(self.packed_background)
        spread = self.var.mean()
        variances = spread, spread + abs2(centre - background).mean()
        levels = spread.sqrt(), *self.noise_levels()
        return _Units(centre, background, self.var.reciprocal(), *variances, *levels)

    def forward(self, r: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        mean, wiener, log_factor, trust = self._denoised(r, precision)
        most = constant(_MOST_LOG_FACTOR, trust)
        return mean, wiener * (tanh_of(log_factor / most) * (most * trust)).exp_()

    def direct_mean(self, r: Tensor, precision: Tensor) -> Tensor:
        return self._denoised(r, precision)[0]

    def _denoised(self, r: Tensor, precision: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The mean, the Wiener variance, the log of a factor on it, and the network's weight."""
        self.require_precision_shape(precision.shape[-1] > 1)
        if not self.complex_signals:
            require_real("NeuralPrior(complex_signals=False)", r)
        elif not r.is_complex():
            raise TypeError("This NeuralPrior is for complex signals: use a complex operator.")
        units, wiener, noise = self._units, self._wiener_variance(precision), precision.reciprocal()
        centred, sigma = r - units.centre, noise.sqrt()
        inputs = [
            centred / (noise + units.about_centre).sqrt(),
            (r - units.background) / (noise + units.about_background).sqrt(),
        ]
        known = sigma.clamp(units.least_noise, units.most_noise)
        correction, shift, gate, log_factor = self._body(inputs, (known / units.deviation).log())
        trust = torch.minimum(known / sigma, sigma / known)
        mean = torch.addcmul(units.centre, wiener * precision, centred)
        mean = torch.addcmul(mean, trust * wiener.sqrt(), correction)
        # An entry that is taken for background drops its noise whole, with no need to cancel it.
        background = torch.addcmul(units.background, units.deviation, shift)
        mean = torch.addcmul(mean, trust * tanh_of(gate), background - mean)
        return mean, wiener, log_factor, trust

    def estimate(self, mean: Tensor, precision: Tensor, *y: Any) -> Estimate:
        """α is held to that of the Wiener estimate, which a posterior mean beats on average.

        Given more noise than it is told of, the network can claim a thousand times its error. That
        α would amplify the noise for the next layer, and the run would never recover.
        """
        denoised, variance = self.posterior(mean, precision, *y)
        held = torch.minimum(mean_of(variance), mean_of(self._wiener_variance(precision)))
        return summarise(precision, denoised, held, denoised - mean)

    def _wiener_variance(self, precision: Tensor) -> Tensor:
        return (precision + self._units.precisions).reciprocal()

    def _body(self, inputs: list[Tensor], log_sigma: Tensor) -> Sequence[Tensor]:
        """The network's four outputs for each entry. The first two have the inputs' dtype."""
        shape, (channels, *size) = inputs[0].shape, self._planes
        if self.complex_signals:
            inputs = [part for each in inputs for part in (each.real, each.imag)]
        images = self._as_images(torch.stack(inputs, -1), channels, size)
        with own_precision(images.device):
            outputs = self.body(images, log_sigma.expand(*shape[:-1], 1).reshape(-1, 1))
        if channels > 1:
            outputs = outputs.unflatten(-1, (-1, channels))
            outputs = outputs.mT if self.channels_last else outputs.movedim(-1, 1)
        # Interleaved planes would keep a compiler from vectorising along the entries.
        planes = torch.stack(outputs.reshape(*shape, len(inputs) + 2).unbind(-1)).unbind()
        if self.complex_signals:
            return [torch.complex(*planes[:2]), torch.complex(*planes[2:4]), *planes[4:]]
        return planes

    def _as_images(self, inputs: Tensor, channels: int, size: list[int]) -> Tensor:
        """From (..., N, inputs) to (count, height, width, inputs × channels)."""
        count = inputs.shape[-1]
        if channels > 1 and self.channels_last:
            inputs = inputs.unflatten(-2, (-1, channels)).mT
        elif channels > 1:
            inputs = inputs.unflatten(-2, (channels, -1)).movedim(-3, -1)
        return inputs.reshape(-1, *size, count * channels)

    def moments(self, like: Tensor) -> tuple[Tensor, Tensor]:
        zeros = torch.zeros_like(like)
        return unpack(self.packed_mean) + zeros, self.var + zeros.real

    def check_size(self, size: int) -> None:
        if math.prod(self.shape) != size:
            raise ValueError(f"NeuralPrior: shape {self.shape} does not hold N = {size} entries.")

    def extra_repr(self) -> str:
        return f"shape={self.shape}"


def _with_strangers(x: Tensor, mean: Tensor) -> tuple[Tensor, Tensor]:
    """A few of the signals become random blends of two, of any sign and size about the mean.

    A network that has seen only usual signals forces an unusual one, such as an ectopic heartbeat,
    into a usual shape. On heartbeats turned upside down these gain 12 dB, and cost the others 0.02.
    """
    own, other = (_STRANGE_GAIN * torch.randn_like(x[..., :1].real) for _ in range(2))
    blends = mean + own * (x - mean) + other * (x.roll(1, 0) - mean)
    is_usual = torch.rand_like(own) >= _STRANGE_SHARE
    return x.where(is_usual, blends), is_usual
