"""A prior on whole vectors: a mixture of Gaussians, each of low rank plus white."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from ..messages import Estimate
from ..support.checks import as_finite, fixed, require, require_count
from ..support.cpu import times
from ..support.declaring import once_a_pass
from ..support.floats import doubled, exact_product, has_doubles
from ..support.parameters import pack, unpack
from ..support.random import drawn
from ..support.special import abs2
from .base import Prior
from .examples import as_examples
from .low_rank_fit import fitted_components
from .low_rank_posterior import Components, MixturePosterior


class LowRankMixture(Prior):
    """p(x) = Σₖ weightsₖ N(x; meansₖ, whiteₖ I + Σⱼ variancesₖⱼ uₖⱼ uₖⱼᴴ), with an exact denoiser.

    It learns how the entries of x vary together, as in spectra, waveforms and radio channels. Build
    it with `from_signals`. The weights, means and variances can then train; the directions stay.
    It is circular for complex signals.

    Args:
        weights: Of shape (K,). They sum to 1.
        means: (K, N).
        directions: (K, R, N): for each component, the R orthonormal rows uₖⱼ.
        variances: (K, R).
        white: (K,).

    Examples:
        >>> waves = torch.randn(500, 3) @ torch.randn(3, 64).cumsum(-1)
        >>> prior = vt.LowRankMixture.from_signals(waves, components=1, rank=3)
        >>> mean, _ = prior(waves + torch.randn(500, 64), torch.ones(1))
        >>> bool((mean - waves).square().mean() < 0.06)  # Of 64 dimensions of noise, 3 are left.
        True
    """

    takes_entry_precisions = False
    is_pretrained = True
    packed_centre: Tensor
    packed_directions: Tensor
    unit: Tensor

    def __init__(
        self, weights: Any, means: Any, directions: Any, variances: Any, white: Any
    ) -> None:
        super().__init__()
        weights, means, directions, variances, white = _checked(
            weights=weights, means=means, directions=directions, variances=variances, white=white
        )
        # All is held about the overall mean and in the overall deviation, so that no offset costs
        # digits, and one learning rate suits any units.
        centre = (weights[:, None] * means).sum(0)
        spreads = white + (variances.sum(-1) + abs2(means - centre).sum(-1)) / means.shape[-1]
        unit = (weights * spreads).sum().sqrt()
        self.register_buffer("unit", unit)
        self.register_buffer("packed_centre", pack(centre))
        self.register_buffer("packed_directions", pack(directions).contiguous().clone())
        self.offsets = nn.Parameter(pack((means - centre) / unit))
        self.raw_weights = nn.Parameter(weights.log())
        self.raw_variances = nn.Parameter((variances / unit**2).log())
        self.raw_white = nn.Parameter((white / unit**2).log())

    @classmethod
    def from_signals(
        cls,
        x: Any,
        components: int = 16,
        rank: int = 32,
        *,
        generator: torch.Generator | None = None,
    ) -> Self:
        """The mixture that fits example signals, by k-means and a few rounds of hard EM.

        Args:
            x: The signals, of shape (count, N), real or complex.
            components: K. Few signals get fewer.
            rank: R, likewise.
            generator: For the first clusters. By default a fixed seed is used.
        """
        sizes = require_count("components", components), require_count("rank", rank, 0)
        prior = cls(*fitted_components(as_examples(x), *sizes, generator))
        device = x.device if isinstance(x, Tensor) else prior.unit.device
        return prior.to(device, torch.float64 if has_doubles(device) else torch.float32)

    def fitted_to(self, x: Tensor) -> Self:
        return self.from_signals(x, *self.directions.shape[:2])

    @property
    def weights(self) -> Tensor:
        return self.raw_weights.softmax(-1)

    @property
    def means(self) -> Tensor:
        return unpack(self.packed_centre) + self.unit * unpack(self.offsets)

    @property
    def directions(self) -> Tensor:
        return unpack(self.packed_directions)

    @property
    def variances(self) -> Tensor:
        return self.unit**2 * self.raw_variances.exp()

    @property
    def white(self) -> Tensor:
        return self.unit**2 * self.raw_white.exp()

    @once_a_pass
    def _components(self) -> Components:
        return Components.of(
            *(unpack(each) for each in (self.packed_centre, self.offsets, self.packed_directions)),
            *(self.unit, self.raw_weights, self.raw_variances.exp(), self.raw_white.exp()),
        )

    def _posterior(self, r: Tensor, precision: Tensor) -> MixturePosterior:
        self.require_precision_shape(precision.shape[-1] > 1)
        components = self._components
        if components.means.dtype != r.dtype or components.means.device != r.device:
            self._require_room_for_its_values(r)
            components = components.like(r)
        return MixturePosterior(components, r, precision.to(components.unit.dtype))

    def forward(self, r: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        posterior = self._posterior(r, precision)
        return posterior.mean, posterior.variance()

    def direct_mean(self, r: Tensor, precision: Tensor) -> Tensor:
        return self._posterior(r, precision).mean

    def direct_estimate(self, r: Tensor, precision: Tensor) -> Estimate:
        return self._posterior(r, precision).estimate()

    def _require_room_for_its_values(self, like: Tensor) -> None:
        if self.directions.is_complex() and not like.is_complex():
            raise TypeError("This LowRankMixture is for complex signals: use a complex operator.")

    def moments(self, like: Tensor) -> tuple[Tensor, Tensor]:
        self._require_room_for_its_values(like)
        weights, means = self.weights[:, None], unpack(self.offsets)
        mean = (weights * means).sum(0)
        within = exact_product(self.raw_variances.exp().unsqueeze(-2), abs2(self.directions))[:, 0]
        variance = (weights * (self.raw_white.exp()[:, None] + within + abs2(means - mean))).sum(0)
        zeros, variance = torch.zeros_like(like), (variance * self.unit**2).to(like.real)
        mean = (unpack(self.packed_centre) + self.unit * mean).to(like)
        return mean + zeros, variance + zeros.real

    @torch.no_grad()
    def sample(
        self,
        shape: Sequence[int],
        generator: torch.Generator | None = None,
        dtype: torch.dtype | None = None,
    ) -> Tensor:
        self.check_size(shape[-1])
        dtype = dtype or torch.get_default_dtype()
        dtype = dtype.to_complex() if self.directions.is_complex() else dtype
        count, draw = (
            torch.Size(shape[:-1]).numel(),
            partial(drawn, beside=self.unit, generator=generator),
        )
        uniform = draw(torch.rand, (count, 1), dtype=dtype.to_real())
        chosen = (uniform > self.weights.cumsum(0)[:-1]).sum(-1)
        x, along = (
            draw(torch.randn, (count, size), dtype=dtype)
            for size in (shape[-1], self.directions.shape[1])
        )
        x = self.means[chosen] + self.white[chosen, None].sqrt() * x
        along = self.variances[chosen].sqrt() * along
        for k, rows in enumerate(self.directions):
            x[chosen == k] += times(along[chosen == k], rows)
        return x.to(dtype).reshape(tuple(shape))

    def check_size(self, size: int) -> None:
        if len(self.packed_centre) != size:
            raise ValueError(
                f"This LowRankMixture is for signals of {len(self.packed_centre)} entries, but "
                f"N = {size}."
            )

    def extra_repr(self) -> str:
        return "components={}, rank={}, size={}".format(*self.directions.shape)


def _checked(**given: Any) -> list[Tensor]:
    """The constructor's arguments, in double precision."""
    remedy = (
        'train the network\'s own copy with learn="prior", since parameters= takes none of these'
    )
    values = [fixed(name, as_finite(name, value), remedy) for name, value in given.items()]
    weights, means, directions, variances, white = values
    count, rank, size = directions.shape if directions.ndim == 3 else (-1, -1, -1)
    wanted = [(count,), (count, size), (count, rank, size), (count, rank), (count,)]
    if [value.shape for value in values] != wanted or count < 1:
        raise ValueError(
            "LowRankMixture needs the shapes (K,), (K, N), (K, R, N), (K, R) and (K,), but got "
            f"{', '.join(str(tuple(value.shape)) for value in values)}. To fit it to signals, use "
            "LowRankMixture.from_signals(x)."
        )
    for name, value in (("weights", weights), ("variances", variances), ("white", white)):
        require(value > 0, f"LowRankMixture: {name} must be positive.")
    require((weights.sum() - 1).abs() < 1e-4, "LowRankMixture: weights must sum to 1.")
    dtype = torch.promote_types(doubled(means).dtype, directions.dtype)
    rows = directions.to(dtype)
    gaps = rows @ rows.mH - torch.eye(rank, device=rows.device)
    require(gaps.abs() < 1e-3, "LowRankMixture: the rows of directions must be orthonormal.")
    return [doubled(weights), means.to(dtype), rows, doubled(variances), doubled(white)]
