"""`vamp fit`: train, and print the untrained error beside the trained one."""

import warnings
from argparse import Namespace

import vamp_torch as vt
from vamp_training.automatic.command import AutomaticExperiment
from vamp_training.fitting import Experiment, is_automatic
from vamp_training.showing import table


def run(options: Namespace) -> None:
    if not options.overrides:
        raise ValueError(
            "Give a config, as in: vamp fit --config flipped_bits; or --matrix with --signals "
            "or --measurements"
        )
    if is_automatic(options.overrides):
        AutomaticExperiment(options.overrides).train()
        return
    experiment = Experiment(options.overrides)
    trained = experiment.train()
    if not experiment.trainer.is_global_zero:
        return
    model, data = experiment.model, experiment.datamodule
    nets = {"untrained": model.untrained(data), "trained": trained}
    with warnings.catch_warnings(action="ignore", category=vt.ConvergenceWarning):
        scores = {name: model.scores(net, data) for name, net in nets.items()}
    count = sum(len(batch["y"]) for batch in data.fixed_items("test"))
    rows = [[f"{count} test signals", *scores["trained"]]]
    rows += [[name, *each.values()] for name, each in scores.items()]
    print(table(rows))
    if skipped := int(experiment.trainer.callback_metrics.get("skipped_steps", 0)):
        print(f"{skipped} step(s) were skipped for non-finite gradients.")
    print(f"The best network is {experiment.keep_best.path}.")
