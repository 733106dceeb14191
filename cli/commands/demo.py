"""`vamp demo`: the paper's problem untrained, and then a network that learns from bits alone."""

import warnings
from argparse import Namespace

import torch
from torch import Tensor

import vamp_torch as vt
from vamp_torch.io.files import require_folder
from vamp_training.fitting import Experiment
from vamp_training.losses import score
from vamp_training.showing import figure, table

from ..experiments import paper

_QUICK = (
    "--trainer.max_epochs=1",
    "--data.steps_per_epoch=10",
    "--data.validation_size=16",
    "--data.test_size=16",
)


@torch.no_grad()
def _errors_by_iteration(net: vt.GLMVAMP, x: Tensor, y: Tensor) -> Tensor:
    with warnings.catch_warnings(action="ignore", category=vt.ConvergenceWarning):
        trace = net.infer(y, trace=True).trace or ()
    return torch.stack([vt.debiased_nmse(iterate.mean, x) for iterate in trace])


def run(options: Namespace) -> None:
    require_folder(options.out)
    signals, generator = 16 if options.quick else 250, torch.Generator().manual_seed(0)
    print("The paper's problem: 16 of 512 entries from 2048 signs, untrained.")
    untrained = {}
    for condition in (1, 316, 1e6):
        operator, x, y = paper.draw(condition, signals, generator)
        net = vt.GLMVAMP(operator, *paper.model())
        untrained[f"condition number {condition:g}"] = _errors_by_iteration(net, x, y)

    print("The same at condition number 100, with 2% of the bits flipped.")
    print("Training 10 layers from the bits alone: x is used only to score them afterwards.")
    settings = [
        "--config",
        "flipped_bits",
        "--data.ground_truth=false",
        "--out",
        options.out,
        *(_QUICK if options.quick else ()),
    ]
    experiment = Experiment(settings)
    trained, data = experiment.train(), experiment.datamodule
    batches = data.fixed_batches("test")
    x, y = torch.cat([batch.x for batch in batches]), torch.cat([batch.y for batch in batches])
    nets = {
        "the paper's model": vt.GLMVAMP(data.operator, *paper.model(), trained.iterations),
        "wrong model, untrained": experiment.model.untrained(data),
        "wrong model, trained": trained,
    }
    flipped = {name: _errors_by_iteration(net, x, y) for name, net in nets.items()}

    panels = {"No flips, untrained": untrained, "2% flipped, trained without x": flipped}
    rows = [["problem", "network", "iterations", "dNMSE, dB: mean (median)"]]
    with figure(experiment.folder / "demo.png", 10, 4) as canvas:
        for axes, (title, curves) in zip(
            canvas.subplots(1, 2, sharey=True), panels.items(), strict=True
        ):
            for name, errors in curves.items():
                rows.append([title, name, str(len(errors) - 1), score(errors[-1])])
                axes.plot(vt.decibels(errors.mean(-1)), "o-", markersize=3, label=name)
            axes.set(title=title, xlabel="iteration", ylabel="mean dNMSE, dB")
            axes.locator_params(axis="x", integer=True)
            axes.grid(alpha=0.3)
            axes.legend()
    print(table(rows))
    print(f"Wrote {experiment.folder / 'demo.png'} and the network {experiment.keep_best.path}.")
