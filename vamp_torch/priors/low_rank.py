"""A prior on whole vectors: a mixture of Gaussians, each of low rank plus white."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from ..messages import Estimate, odds_of
from ..support.checks import as_finite, fixed, require, require_count
from ..support.cpu import times
from ..support.floats import doubled, exact_product, has_doubles
from ..support.parameters import pack, unpack
from ..support.special import abs2, real_dot
from .base import Prior, draw_options
from .examples import as_examples
from .low_rank_fit import fitted_components

_AT_ONCE = 4  # Components whose whole estimates are formed together, which bounds the memory.


class _Answers(NamedTuple):
    """What each component makes of r.

    Its estimate is `mean + kept (r - mean) + removed · passed · rows`.
    """

    weights: Tensor  # Its posterior probability, (..., K).
    kept: Tensor  # The Wiener gain outside its directions, (..., K).
    removed: Tensor  # 1 - kept
    shares: Tensor  # Of what would be removed, the part that each direction keeps, (..., K, R).
    passed: Tensor  # The coordinates of r - mean along the directions, times those shares.
    explained: Tensor  # The inner product of `passed` with the coordinates, (..., K).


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
            generator: A CPU generator, for the first clusters. By default a fixed seed is used.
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

    def _in_own_units(self, r: Tensor, precision: Tensor) -> tuple[Tensor, ...]:
        """r, its precision, the components' means and their directions, all of r's dtype."""
        self.require_precision_shape(precision.shape[-1] > 1)
        self._require_room_for_its_values(r)
        stored = self.packed_centre, self.offsets, self.packed_directions
        centre, means, rows = (unpack(each).to(r.dtype) for each in stored)
        unit, precision = self.unit.to(r.real), precision.to(r.real)
        return (r - centre) / unit, precision * unit**2, means, rows

    def _answers(self, r: Tensor, precision: Tensor, means: Tensor, rows: Tensor) -> _Answers:
        white, variances = (
            self.raw_white.to(precision).exp(),
            self.raw_variances.to(precision).exp(),
        )
        removed = 1 / (1 + precision * white)
        odds = (precision * removed).unsqueeze(-1) * variances
        shares = odds / (1 + odds)
        coordinates = exact_product(r, rows.flatten(0, 1).mH).unflatten(-1, rows.shape[:2])
        coordinates = coordinates - _along(rows, means)
        passed = shares * coordinates
        explained = real_dot(passed, coordinates, keepdim=False)
        distances = (
            abs2(r).sum(-1, True) + abs2(means).sum(-1) - 2 * exact_product(r, means.mH).real
        )
        misfit = distances - explained
        log_det = odds.log1p().sum(-1) + r.shape[-1] * (precision * white).log1p()
        half = 1.0 if r.is_complex() else 0.5
        logits = self.raw_weights.to(precision) - half * (precision * removed * misfit + log_det)
        weights = logits.softmax(-1)
        # Denormal numbers would slow the products down many times.
        weights = weights * (weights > torch.finfo(weights.dtype).eps ** 2)
        return _Answers(weights, precision * white * removed, removed, shares, passed, explained)

    def forward(self, r: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        own, own_precision, means, rows = self._in_own_units(r, precision)
        answers = self._answers(own, own_precision, means, rows)
        weights, kept, removed, shares, passed, _ = answers
        own_part, others = (weights * kept).sum(-1, True), _mixed_rest(answers, means, rows)
        extra = ((weights * removed).unsqueeze(-1) * shares).flatten(-2)
        gains = own_part + times(extra, abs2(rows).flatten(0, 1))
        variance, added = gains / own_precision, removed.unsqueeze(-1) * passed
        for first in range(0, len(means), _AT_ONCE):
            k = slice(first, first + _AT_ONCE)
            apart = torch.einsum("...kj,kjn->...kn", added[..., k, :], rows[k])
            apart = apart + removed[..., k, None] * means[k] - others.unsqueeze(-2)
            apart = apart + (kept[..., k] - own_part).unsqueeze(-1) * own.unsqueeze(-2)
            variance = variance + (weights[..., k, None] * abs2(apart)).sum(-2)
        return self._in_units_of_x(own_part * own + others), variance * self.unit.to(variance) ** 2

    def direct_estimate(self, r: Tensor, precision: Tensor) -> Estimate:
        """The layer needs only the total variance, which follows from the coordinates alone."""
        r, precision, means, rows = self._in_own_units(r, precision)
        answers = self._answers(r, precision, means, rows)
        weights, kept, removed, shares, passed, explained = answers
        own_part, others = (weights * kept).sum(-1, True), _mixed_rest(answers, means, rows)
        lost = (weights * removed).sum(-1, True)
        # Each estimate less own_part · r is `more · r + removed (mean + passed · rows)`. Of two
        # equal forms of `more`, the one that subtracts the smaller numbers is taken.
        more = torch.where(own_part < 0.5, kept - own_part, lost - removed)
        with_means = real_dot(passed, _along(rows, means), keepdim=False)
        with_r = times(r, means.mH).real + explained + with_means
        with_itself = abs2(means).sum(-1) + 2 * with_means + real_dot(passed, passed, keepdim=False)
        energies = more * (more * abs2(r).sum(-1, True) + 2 * removed * with_r)
        energies = energies + removed**2 * with_itself
        spread = ((weights * energies).sum(-1, True) - abs2(others).sum(-1, True)).relu()
        extra = (weights * removed * shares.sum(-1)).sum(-1, True)
        gained = (extra + precision * spread) / r.shape[-1]
        mean, step = self._in_units_of_x(own_part * r + others), others - lost * r
        rounding = abs2(mean.detach()).mean(-1, True) * torch.finfo(precision.dtype).eps ** 2
        odds = odds_of(own_part + gained, lost - gained)
        return Estimate(mean, step * self.unit.to(precision), odds, rounding)

    def _in_units_of_x(self, values: Tensor) -> Tensor:
        return unpack(self.packed_centre).to(values) + self.unit.to(values.real) * values

    def _require_room_for_its_values(self, like: Tensor) -> None:
        if self.directions.is_complex() and not like.is_complex():
            raise TypeError("This LowRankMixture is for complex signals: use a complex operator.")

    def moments(self, like: Tensor) -> tuple[Tensor, Tensor]:
        self._require_room_for_its_values(like)
        weights, means = self.weights[:, None], unpack(self.offsets)
        mean = (weights * means).sum(0)
        within = (self.raw_variances.exp().unsqueeze(-1) * abs2(self.directions)).sum(-2)
        variance = (weights * (self.raw_white.exp()[:, None] + within + abs2(means - mean))).sum(0)
        zeros, variance = torch.zeros_like(like), (variance * self.unit**2).to(like.real)
        return self._in_units_of_x(mean.to(like.dtype)) + zeros, variance + zeros.real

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
        options, count = draw_options(self.unit, generator, dtype), torch.Size(shape[:-1]).numel()
        uniform = torch.rand(count, 1, **draw_options(self.unit, generator, dtype.to_real()))
        chosen = (uniform > self.weights.cumsum(0)[:-1]).sum(-1)
        x = self.means[chosen] + self.white[chosen, None].sqrt() * torch.randn(
            count, shape[-1], **options
        )
        along = self.variances[chosen].sqrt() * torch.randn(
            count, self.variances.shape[-1], **options
        )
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


def _along(rows: Tensor, means: Tensor) -> Tensor:
    """The coordinates of each component's mean along its own directions."""
    return exact_product(means.unsqueeze(-2), rows.mH).squeeze(-2)


def _mixed_rest(answers: _Answers, means: Tensor, rows: Tensor) -> Tensor:
    """The posterior mean, less its multiple of r."""
    parts = answers.weights * answers.removed
    added = (parts.unsqueeze(-1) * answers.passed).flatten(-2)
    return times(parts.to(means.dtype), means) + times(added, rows.flatten(0, 1))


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
