"""Fitting a mixture of low-rank Gaussians to signals, with no gradient step."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..support.random import seed_from, seeded
from ..support.special import abs2

_K_MEANS_ROUNDS, _EM_ROUNDS = 10, 3
_MEMBERS_FOR_A_DIRECTION = 2  # With fewer signals on average, a component only remembers them.
# Each covariance also counts so many signals' worth of the overall one. Without that, small
# components are so narrow that the iteration locks onto a wrong one.
_POOLED = 0.5
_LEAST_VARIANCE = 1e-6  # Of the signals' own. Below it, float32 cannot weigh the components.
_SPARE_DIRECTIONS, _POWER_STEPS = 8, 2  # Of the randomised SVD (Halko, Martinsson and Tropp, 2011).


class Component(NamedTuple):
    """As the arguments of `LowRankMixture`."""

    weight: Tensor
    mean: Tensor
    directions: Tensor
    variances: Tensor
    white: Tensor

    def log_density(self, x: Tensor) -> Tensor:
        """Up to a constant that all components share."""
        gaps, total = x - self.mean, self.variances + self.white
        explained = abs2(gaps @ self.directions.mH) @ (self.variances / total)
        misfit = (torch.linalg.vector_norm(gaps, dim=-1).square() - explained) / self.white
        log_det = (total / self.white).log().sum() + x.shape[-1] * self.white.log()
        return self.weight.log() - (misfit + log_det) * (1.0 if x.is_complex() else 0.5)


def fitted_components(
    x: Tensor, components: int, rank: int, generator: torch.Generator | None
) -> list[Tensor]:
    """The fields of `Component`, each stacked over the components."""
    with torch.random.fork_rng(devices=[]), torch.device("cpu"):
        torch.default_generator.manual_seed(seed_from(generator or seeded()))
        count, size = x.shape
        # With more directions than half the signals, nothing would be left to show the white part.
        rank, least = min(rank, size - 1, (count - 1) // 2), _LEAST_VARIANCE * x.var(0).mean()
        overall = _component(x, count, min(2 * rank + 1, size - 1, (count - 1) // 2), least, None)
        components = min(components, max(1, count // (_MEMBERS_FOR_A_DIRECTION * (rank + 1))))
        labels = _k_means((x - overall.mean) @ overall.directions.mH, components)
        for rounds_left in reversed(range(_EM_ROUNDS if components > 1 else 1)):
            found = [
                _component(x[labels == k], count, rank, least, overall) for k in labels.unique()
            ]
            if rounds_left:
                labels = torch.stack([each.log_density(x) for each in found]).argmax(0)
    return [torch.stack(field) for field in zip(*found, strict=True)]


def _component(
    members: Tensor, total: int, rank: int, least: Tensor, overall: Component | None
) -> Component:
    """Probabilistic PCA (Tipping and Bishop, 1999) of the members."""
    (count, size), mean = members.shape, members.mean(0)
    rows, white, seen = members - mean, torch.zeros_like(least), count - 1.0
    if overall is not None:
        pooled = (_POOLED * overall.variances).sqrt()[:, None] * overall.directions
        rows, seen = torch.cat([rows, pooled]), seen + _POOLED
        white = overall.white * _POOLED / seen
    _, roots, V = torch.svd_lowrank(rows, min(rank + _SPARE_DIRECTIONS, *rows.shape), _POWER_STEPS)
    variances = roots[:rank].square() / seen
    rest = (abs2(rows).sum() / seen - variances.sum()) / (size - rank)
    # The directions were chosen to fit these signals, so they leave more of a new one: by about
    # the factor of generalised cross-validation.
    unseen = rest / (1 - min(rank / seen, 0.5)) ** 2
    variances, white = (variances - rest).clamp_min(least), (white + unseen).clamp_min(least)
    return Component(
        least.new_tensor(count / total), mean, V[:, :rank].mH.resolve_conj(), variances, white
    )


def _k_means(points: Tensor, count: int) -> Tensor:
    """Each point's cluster, by Lloyd's iteration from a random choice of the points."""
    points = torch.view_as_real(points).flatten(1) if points.is_complex() else points
    centres = points[torch.randperm(len(points))[:count]]
    for _ in range(_K_MEANS_ROUNDS):
        labels = torch.cdist(points, centres).argmin(-1)
        members = torch.nn.functional.one_hot(labels, count).to(points).T
        sizes = members.sum(-1, keepdim=True)
        centres = torch.where(sizes > 0, members @ points / sizes, centres)
    return labels
