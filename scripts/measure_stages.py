"""What each stage of `solve`, and each rule for choosing, saves on the problems that it is for.

An argument names a measured table with nearly equal columns, which the dense prior is for.
"""

import contextlib
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch import Tensor

import vamp_torch as vt
from vamp_torch.solving import pipeline, plan
from vamp_torch.solving.choosing import better

Problem = tuple[Any, Tensor, Tensor, dict[str, Any]]  # A, x, y and the arguments of `solve`.
_SIGNALS = 24


def _observed(A: Tensor, x: Tensor, sensor: vt.Channel, **arguments: Any) -> Problem:
    return A, x, sensor.sample(x @ A.T), arguments


def blurred() -> Problem:
    places = torch.arange(128.0)
    blur = torch.exp(-((places[::2, None] - places) ** 2) / 4)
    return _observed(blur, vt.sparse_signal((_SIGNALS, 128), 5), vt.AWGN(1e-4), channel="awgn")


def with_a_huge_entry() -> Problem:
    x = vt.sparse_signal((_SIGNALS, 160), 8).sign()
    x[:, 0] = 1000
    return _observed(torch.randn(90, 160), x, vt.AWGN(1e-4), channel="awgn")


def mostly_zero() -> Problem:
    A, x = 1.0 * (torch.rand(80, 30) < 0.2), vt.sparse_signal((_SIGNALS, 30), 2).sign()
    return _observed(A, x, vt.OutlierNoise(1e-4, 25.0, 0.03), channel="outliers")


def square_with_outliers() -> Problem:
    x, channel = vt.sparse_signal((_SIGNALS, 30), 4), vt.OutlierNoise(1e-2, 100.0, 0.05)
    return _observed(torch.randn(30, 30), x, channel, channel="outliers")


def large_and_banded() -> Problem:
    A, x = vt.CircularConvolution(torch.randn(21), 4096), vt.sparse_signal((4, 4096), 60)
    channel = vt.Probit(1e-3 * A(x).var(), thresholds=A(x).std() * torch.randn(4096))
    prior = vt.BernoulliGaussian(60 / 4096)
    return A, x, channel.sample(A(x)), {"prior": prior, "channel": channel, "tune": False}


def clipped() -> Problem:
    A, edges = 1.0 * (torch.rand(150, 30) < 0.3), torch.linspace(-1, 1, 7)
    named = {"channel": "quantized", "channel_options": {"thresholds": edges}}
    x = 4 * vt.sparse_signal((_SIGNALS, 30), 1).sign()
    return A, x, vt.Quantized(edges, 0.01).sample(x @ A.T), named


@contextlib.contextmanager
def without_stage(word: str) -> Iterator[None]:
    """The plan loses each later stage whose method, trigger or start has this word in its name."""

    def follow(stages: list[plan.Stage], *problem: Any) -> Any:
        def names(stage: plan.Stage) -> str:
            is_restart = stage.start is not stages[0].start
            trigger = stage.is_tried_by.__name__
            return trigger if is_restart else stage.method.name

        kept = [stage for stage in stages[1:] if word not in names(stage)]
        return plan.follow([stages[0], *kept], *problem)

    with mock.patch.object(pipeline, "follow", follow):
        yield


def without_rule(name: str) -> Any:
    def plain(*choice_and_answers: Any) -> Any:
        *keep, old, new = choice_and_answers
        return (keep[0] if keep else better)(old, new)

    return mock.patch.object(plan, name, plain)


CASES: list[tuple[str, Any, Callable[[], Problem]]] = [
    ("entry", without_stage("entry"), blurred),
    ("little noise", without_stage("small_entries"), with_a_huge_entry),
    ("the outliers' scale", without_stage("outliers"), mostly_zero),
    ("admm", without_stage("admm"), large_and_banded),
    ("a wider prior", without_stage("few_entries"), clipped),
    ("clearly better", without_rule("clearly_better"), square_with_outliers),
    ("doubt", without_rule("with_doubt"), clipped),
]


def scored(problem: Problem) -> str:
    A, x, y, arguments = problem
    post = vt.solve(A, y, **arguments)
    errors = (post.mean - x).square().sum(-1)
    decibels = vt.decibels(errors / x.square().sum(-1)).mean()
    return f"{decibels:.1f} dB, {(errors / post.variance.sum(-1)).log().mean().exp():.1f}"


def worst_fold(path: str) -> str:
    table, scores = np.load(path), []
    X, y = table["X"].astype(float), table["y"].astype(float)
    for is_test in (table["fold"] == k for k in np.unique(table["fold"])):
        post: Any = vt.solve(X[~is_test], y[~is_test], channel="awgn", intercept=True)
        errors = X[is_test] @ post.mean.numpy() + float(post.intercept) - y[is_test]
        scores.append(1 - np.mean(errors**2) / y.var())
    return f"{min(scores):.2f}"


def main() -> None:
    warnings.simplefilter("ignore", vt.ConvergenceWarning)
    print("The mean of the NMSE in dB, and the typical squared error over the variance.")
    for name, switched_off, draw in CASES:
        torch.manual_seed(0)
        problem = draw()
        with switched_off:
            lost = scored(problem)
        print(f"{name}, {draw.__name__}: {scored(problem)}; without it {lost}", flush=True)
    for path in sys.argv[1:]:
        with without_stage("unsettled"):
            lost = worst_fold(path)
        print(f"a dense prior, R² of the worst fold: {worst_fold(path)}; without it {lost}")


if __name__ == "__main__":
    main()
