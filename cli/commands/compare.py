"""`vamp compare`: a trained network beside untrained ones, at equal depth on the same draws."""

import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import cast

import torch
from torch import Tensor

import vamp_torch as vt
from vamp_training.data import Images, MeasurementData
from vamp_training.data.module import Batch
from vamp_training.fitting import Experiment
from vamp_training.losses import ERRORS, score, score_name
from vamp_training.showing import figure, table

from ..experiments.baselines import Untrained, best_of, image_recipes
from ..output import load_model, require_extra, require_output


def run(options: Namespace) -> None:
    with warnings.catch_warnings(action="ignore", category=vt.ConvergenceWarning):
        _compare(options)  # Some baselines diverge, as their scores show.


def _compare(options: Namespace) -> None:
    if options.picture is not None:
        require_output(options.picture, (".png",), options.overwrite)
    if options.deepinv:
        require_extra("deepinv", "deepinv", "--deepinv")
    trained = load_model(options.model, vt.GLMVAMP)
    experiment = Experiment(["--config", options.config, *options.overrides])
    model, data, depth = experiment.model, experiment.datamodule, trained.iterations
    images, batches = isinstance(data.signals, Images), data.fixed_batches("test")
    if not images and (options.picture or options.deepinv):
        raise ValueError("--picture and --deepinv need a config whose signals are Images.")
    if not data.signals.has_x():
        raise ValueError("The comparison needs x. With y alone, vamp fit prints a held-out loss.")

    start = model.untrained(data)
    channel = cast(vt.Calibrated, start.channel).base if model.calibrate else start.channel
    channel = data.true_channel() if model.unknown_noise else channel
    if images:
        recipes = list(image_recipes(data, depth))
    else:
        recipes = [Untrained(depth, getattr(start.prior, "base", start.prior), channel)]
    untrained = {}
    if isinstance(data.operator, vt.Normalised):
        untrained["best untrained, normalised"] = best_of(recipes[0].variants(), data, model.error)
        recipes = [
            replace(recipe, operator=vt.Dense(data.operator.to_dense())) for recipe in recipes
        ]
    plain = best_of(
        (each for each in recipes if each.update == each.init == "paper"), data, model.error
    )
    best = best_of((v for recipe in recipes for v in recipe.variants()), data, model.error)
    untrained = {"the paper's algorithm": plain, "best untrained": best, **untrained}
    if batches[0].prior is not None:
        untrained["true model"] = best_of(Untrained(depth).variants(), data, model.error)

    rows = [
        [
            f"{depth} layers, {sum(len(b.x) for b in batches)} test signals",
            score_name(model.error),
            "",
        ]
    ]

    estimators: dict[str, Callable[[Batch], Tensor]] = {}

    @torch.no_grad()
    def add_row(name: str, estimate: Callable[[Batch], Tensor], detail: str = "") -> None:
        estimators[name] = estimate
        errors = torch.cat([ERRORS[model.error](estimate(batch), batch.x) for batch in batches])
        rows.append([name, score(errors, model.error), detail])

    for name, recipe in untrained.items():
        add_row(name, partial(recipe.estimate, data), recipe.describe())
    add_row("trained", lambda batch: trained(batch.y, batch.operator or data.operator))
    if options.deepinv:
        from ..experiments.unfolded_pgd import train_pgd

        steps = (experiment.trainer.max_epochs or 1) * data.steps_per_epoch - model.pretrain_steps
        rival = train_pgd(model, data, trained, max(steps, 1))
        add_row("deepinv's unfolded PGD", lambda batch: rival(batch.y))
    print(table(rows))
    if options.picture is not None:
        del estimators["the paper's algorithm"]
        _draw(options.picture, data, batches[0], estimators)
        print(f"Wrote {options.picture}.")


@torch.no_grad()
def _draw(
    path: str, data: MeasurementData, batch: Batch, estimators: dict[str, Callable[[Batch], Tensor]]
) -> None:
    energy = batch.x.square().mean().reshape(1, 1) * data.operator.row_energy()
    z = batch.channel(torch.zeros_like(batch.y), 1 / energy, batch.y)[0].to(batch.x)
    back = data.operator.adjoint(z)
    back = back * (back * batch.x).sum(-1, True) / back.square().sum(-1, True)  # At its best scale.
    chosen = batch.x.std(-1).argsort(descending=True)[:8:2]  # A blank sky would show nothing.
    columns = {"truth": batch.x, "back-projection": back}
    columns |= {name: estimate(batch) for name, estimate in estimators.items()}
    shape = cast(Images, data.signals).shape
    with figure(path, 1.25 * len(columns), 0.3 + 1.25 * len(chosen)) as canvas:
        grid = canvas.subplots(len(chosen), len(columns), squeeze=False)
        for panels, (name, images) in zip(grid.T, columns.items(), strict=True):
            panels[0].set_title(name, fontsize=7)
            for axes, image in zip(panels, images[chosen].clamp(0, 1), strict=True):
                axes.imshow(image.reshape(shape).movedim(0, -1).numpy(), "gray", vmin=0, vmax=1)
                axes.set_axis_off()
