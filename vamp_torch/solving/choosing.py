"""Which of two answers each signal keeps."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..support.special import abs2
from .answer import Answer
from .scores import SETTLED

Choice = Callable[[Answer, Answer], Answer]
_NEARLY_CONVERGED = 0.01  # Ten times VAMP's tolerance.
_EVIDENCE_ERROR = 3.0  # How far VAMP's evidence may be off, in nats.
_FAR_MORE_SIGNIFICANT = 3.0  # Sound runs of the two methods are within a factor of 2.
_SAME_ESTIMATE = 0.5  # In posterior deviations.


def unsettled(best: Answer) -> Tensor:
    return ~(best.change < SETTLED)


def better(old: Answer, new: Answer, margin: float = 0.0) -> Answer:
    """A trusted answer wins; then the greater evidence, or failing that the fit, or the change."""
    (evidence, fit, *_), was = new.scores, old.scores
    ahead = torch.where(fit.isnan(), new.change < old.change, fit > was.fit)
    has_evidence = ~evidence.isnan() & ~unsettled(old) & ~unsettled(new)
    ahead = torch.where(has_evidence, evidence + margin > was.evidence, ahead)
    ahead = ahead & new.mean.isfinite().all(-1) | ~old.mean.isfinite().all(-1)
    return new.where(torch.where(new.is_trusted == old.is_trusted, ahead, new.is_trusted), old)


def clearly_better(old: Answer, new: Answer) -> Answer:
    """With next to no noise, an overfit can have any evidence. So it must predict better too."""
    predicts_better = (new.scores.significance > old.scores.significance) & ~unsettled(new)
    return better(old, new, -_EVIDENCE_ERROR).where(predicts_better, old)


def with_doubt(keep: Choice, old: Answer, new: Answer) -> Answer:
    """The answer that is kept, with variances that allow for the other, as far as it is as likely.

    Each tuned run is sure of its own parameters. Only a second one shows that others would do.
    """
    kept = keep(old, new)
    lead = 2 * kept.scores.evidence - old.scores.evidence - new.scores.evidence
    share = (-lead.relu() / _EVIDENCE_ERROR).sigmoid().nan_to_num(0.0)
    counts = old.is_trusted & new.is_trusted & ~unsettled(old) & ~unsettled(new)
    apart = torch.where(counts[:, None], share[:, None] * abs2(old.mean - new.mean), 0)
    variance = torch.maximum(kept.variance, apart)
    growth = (variance.sum(-1) / kept.variance.sum(-1)).nan_to_num(1.0)
    unknown = kept.unknown_share * growth
    return kept._replace(
        variance=variance, unknown_share=unknown / (unknown + 1 - kept.unknown_share)
    )


def finer(old: Answer, new: Answer) -> Answer:
    """The finer approximation wins, unless VAMP's answer is sound and has more evidence.

    If the two estimates are all but the same, VAMP's stands, with the finer variances.
    """
    # On separable classes VAMP's variances can collapse. Its evidence is then huge, and wrong.
    has_collapsed = new.scores.significance > _FAR_MORE_SIGNIFICANT * old.scores.significance.abs()
    is_sound = (old.change < _NEARLY_CONVERGED) & old.is_trusted & ~has_collapsed
    chosen = new.where(new.is_trusted & ~unsettled(new) & ~is_sound, better(old, new))
    is_same = abs2(new.mean - old.mean).sum(-1) < _SAME_ESTIMATE**2 * new.variance.sum(-1)
    refined = old._replace(
        variance=new.variance, z_variance=new.z_variance, unknown_share=new.unknown_share
    )
    return refined.where(is_sound & is_same, chosen)
