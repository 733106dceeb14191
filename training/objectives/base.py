"""What every objective answers, and the scoring and the last check that follow from it."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

import vamp_torch as vt

from ..data.batches import Item, keywords, over_items

_REMEDY = (
    'It has probably diverged. Try init="prior", a damping of 0.7, update="admm" or a lower lr; or '
    "vamp_training.fit, which chooses among those."
)


class Objective(ABC):
    """A loss to train by, and a score for each signal; less is better in both.

    It reads its settings from a `VAMPModule` and keeps any weights there, so it has no state.
    """

    unit: str  # It ends the names that are logged, as in "train_db" and "validation_db".
    nats_in_unit = 1.0
    least_lead = 0.0  # What a network must gain over having no measurement, to be of use.
    complaint: str  # If it does not. It is given `own` and `unaided`, the two figures.

    def __init__(self, module: Any) -> None:
        self.module = module

    @abstractmethod
    def suits(self, item: Item, step: int | None) -> bool:
        """Whether it takes this batch, at this step of training; or, with None, for scoring."""

    def prepare(self, data: Any) -> None:  # noqa: B027
        """Before any run: refuse data that cannot serve, and give the module its weights."""

    def restore(self, state: dict[str, Tensor]) -> None:  # noqa: B027
        """Before a checkpoint's weights are loaded: make the module's and these correspond."""

    def before_step(self, item: Item) -> None:  # noqa: B027
        """Whatever must be taken from the first batch."""

    @abstractmethod
    def loss(self, net: vt.GLMVAMP, item: Item, depth: int) -> Tensor:
        """That of one training step, through the first `depth` layers."""

    @abstractmethod
    def per_signal(self, net: vt.GLMVAMP, item: Item) -> Tensor:
        """The score of each signal."""

    def overall(self, scores: Tensor) -> Tensor:
        """The figure by which networks are chosen."""
        return scores.mean()

    def evened(self, scores: Tensor) -> Tensor:
        """The scores on a scale on which a rare failure does not rule their mean."""
        return scores

    def logged(self, scores: Tensor) -> dict[str, Tensor]:
        return {self.unit: self.overall(scores)}

    @abstractmethod
    def printed(self, scores: Tensor) -> dict[str, str]:
        """The results for a table, by their headings."""

    @abstractmethod
    def unaided(self, net: vt.GLMVAMP, items: Sequence[Item], mean: Tensor | None) -> Tensor:
        """The overall figure with no measurement. `mean` is the mean training signal, if known."""

    def fair_to(self, net: vt.GLMVAMP, item: Item) -> Self:
        """This objective for any network, with its own weights fitted on this batch."""
        return self

    def keywords(self, net: vt.GLMVAMP, item: Item) -> Item:
        return keywords(item, net, self.module.products)

    def scores(self, net: vt.GLMVAMP, items: Sequence[Item]) -> Tensor:
        return over_items(lambda item: self.per_signal(net, item), items)

    @torch.no_grad()
    def check(
        self, net: vt.GLMVAMP, items: Sequence[Item], subject: str, mean: Tensor | None = None
    ) -> None:
        """Warn if the network makes nothing of these batches' measurements."""
        own, unaided = self.overall(self.scores(net, items)), self.unaided(net, items, mean)
        if not own < unaided - self.least_lead:
            complaint = self.complaint.format(own=float(own), unaided=float(unaided))
            warnings.warn(f"{subject} {complaint} {_REMEDY}", vt.ConvergenceWarning, stacklevel=2)
