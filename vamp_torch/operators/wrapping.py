"""The base of operators that put something in front of another one."""

from typing import Self

from torch import Tensor

from ..support.declaring import derived
from ..support.modules import viewed
from .base import Operator


class Wrapping(Operator):
    """Unless it says otherwise, it has the rows and the singular values of `inner`."""

    inner_name: str  # The attribute that holds `inner`, which is part of the saved format.
    is_iterative = derived(lambda wrapping: wrapping.inner.is_iterative)
    resolution = derived(lambda wrapping: wrapping.inner.resolution)

    @property
    def inner(self) -> Operator:
        return getattr(self, self.inner_name)

    def around(self, inner: Operator) -> Self:
        return self if inner is self.inner else viewed(self, **{self.inner_name: inner})

    def spectrum(self) -> tuple[Tensor, Tensor | None]:
        return self.inner.spectrum()

    def project(self, p: Tensor) -> Tensor:
        return self.inner.project(p)

    def unmeasured(self) -> Tensor | None:
        return self.inner.unmeasured()

    def prepare(self) -> None:
        self.inner.prepare()

    def current(self) -> Operator:
        return self.around(self.inner.current())

    def in_few_steps(self, steps: int) -> Operator:
        return self.around(self.inner.in_few_steps(steps))

    def with_few_probes(self) -> Operator:
        return self.around(self.inner.with_few_probes())
