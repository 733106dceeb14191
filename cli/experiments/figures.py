"""The paper's experiment: VAMP and damped GAMP over condition numbers, with state evolution."""

import csv
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor
from tqdm import tqdm

import vamp_torch as vt
from vamp_torch.io.files import atomic_path
from vamp_training.data.draws import generator_for
from vamp_training.showing import figure

from . import paper
from .gamp import Schedule, damped_gamp

CONDITIONS = (1, 10, 100, 316, 1e3, 1e4, 1e5, 1e6)
HIGHLIGHTED = (1, 316, 1e6)
DEPTH = 50
_STYLES = {"VAMP": "C0-", "VAMP, damped": "C2-", "AD-GAMP": "C1-", "state evolution": "k:"}

# For each method: (condition, iteration, draw). State evolution has one "draw".
Errors = dict[str, Tensor]


@dataclass
class Draw:
    """One U, V, x and w, under every condition number: the leading axis."""

    operator: vt.Operator
    x: Tensor
    y: Tensor


def draw(conditions: Sequence[float], generator: torch.Generator) -> Draw:
    U, V = paper.singular_vectors(generator, torch.float32)
    s = torch.stack([vt.geometric_spectrum(paper.ROWS, paper.COLUMNS, c) for c in conditions])
    left, right = ((lambda c, F=F: c @ F.T, lambda v, F=F: v @ F) for F in (U, V))
    operator = vt.SVDOperator(left, s.float(), right, (paper.ROWS, paper.COLUMNS))
    x = vt.sparse_signal(paper.COLUMNS, paper.NONZEROS, generator=generator).expand(len(s), -1)
    return Draw(operator, x, paper.model()[1].sample(operator(x), generator))


def vamp_errors(problem: Draw, **options: object) -> Tensor:
    net = vt.GLMVAMP(problem.operator, *paper.model(), 1, **options)  # type: ignore[arg-type]
    trace = net.infer(problem.y, trace=True, iterations=DEPTH).trace or ()
    return vt.debiased_nmse(torch.stack([iterate.mean for iterate in trace]), problem.x).T


def gamp_errors(problem: Draw, iterations: int, schedule: Schedule) -> Tensor:
    estimates = damped_gamp(problem.operator, *paper.model(), problem.y, iterations, schedule)
    return vt.debiased_nmse(estimates, problem.x).T


@torch.inference_mode()
def measure(conditions: Sequence[float], draws: int, quick: bool, seed: int) -> Errors:
    runs: dict[str, list[Tensor]] = {"VAMP": [], "VAMP, damped": [], "AD-GAMP": []}
    for index in tqdm(range(draws), "draws of A, x and w", leave=False):
        problem = draw(conditions, generator_for(seed, "test", index))
        runs["VAMP"].append(vamp_errors(problem))
        runs["VAMP, damped"].append(vamp_errors(problem, damping=0.8, init="prior"))
        runs["AD-GAMP"].append(gamp_errors(problem, 100 if quick else 500, Schedule()))
    predicted = [
        vt.state_evolution(
            vt.geometric_spectrum(paper.ROWS, paper.COLUMNS, condition),
            *paper.model(),
            DEPTH,
            shape=(paper.ROWS, paper.COLUMNS),
            samples=2**15 if quick else 2**19,
        )
        for condition in tqdm(conditions, "state evolution", leave=False)
    ]
    errors = {name: torch.stack(values, -1) for name, values in runs.items()}
    return {**errors, "state evolution": torch.stack(predicted).unsqueeze(-1)}


def mean_and_median(errors: Tensor) -> tuple[Tensor, Tensor]:
    return vt.decibels(errors.mean(-1)), vt.decibels(errors.median(-1).values)


def write_by_condition(folder: Path, conditions: Sequence[float], errors: Errors) -> None:
    rows: list[Sequence[object]] = [("method", "condition", "mean_db", "median_db")]
    with figure(folder / "by_condition.png", 7, 4.4) as canvas:
        axes = canvas.subplots()
        for name, values in errors.items():
            mean, median = mean_and_median(values[:, -1])
            axes.semilogx(conditions, mean, _STYLES[name], marker=".", label=name)
            numbers = zip(conditions, mean, median, strict=True)
            rows += [(name, f"{c:g}", f"{a:.2f}", f"{b:.2f}") for c, a, b in numbers]
        axes.set(xlabel="condition number of A", ylabel="mean dNMSE at the last iteration, dB")
        axes.set_title(f"One-bit recovery, {errors['VAMP'].shape[-1]} draws")
        axes.grid(alpha=0.3)
        axes.legend()
    _write_csv(folder / "by_condition.csv", rows)


def write_by_iteration(folder: Path, conditions: Sequence[float], errors: Errors) -> None:
    rows: list[Sequence[object]] = [("method", "condition", "iteration", "mean_db", "median_db")]
    with figure(folder / "by_iteration.png", 11, 3.8) as canvas:
        panels = canvas.subplots(1, len(HIGHLIGHTED), sharey=True)
        for axes, condition in zip(panels, HIGHLIGHTED, strict=True):
            for name, values in errors.items():
                mean, median = mean_and_median(values[conditions.index(condition), : DEPTH + 1])
                axes.plot(mean, _STYLES[name], label=name)
                numbers = enumerate(zip(mean, median, strict=True))
                rows += [
                    (name, f"{condition:g}", k, f"{a:.2f}", f"{b:.2f}") for k, (a, b) in numbers
                ]
            axes.set(title=f"condition number {condition:g}", xlabel="iteration")
            axes.grid(alpha=0.3)
        panels[0].set_ylabel("mean dNMSE, dB")
        panels[0].legend()
    _write_csv(folder / "by_iteration.csv", rows)


def _write_csv(path: Path, rows: Sequence[Sequence[object]]) -> None:
    with atomic_path(path) as temporary, temporary.open("w", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(rows)
