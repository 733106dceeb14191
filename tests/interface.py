"""The documented interface as plain data. `python tests/interface.py` prints it, for a release."""

import argparse
import inspect
import json
import re

from helpers import ROOT

import vamp_torch as vt
import vamp_training
from vamp_cli.main import build_parser
from vamp_torch import estimators
from vamp_training import data
from vamp_training.fitting import Experiment
from vamp_training.module import VAMPModule

REFERENCE = "".join(page.read_text() for page in (ROOT / "docs" / "reference").glob("*.md"))
DOCUMENTED = set(re.findall(r"\w+", " ".join(re.findall(r"members: \[(.*)\]", REFERENCE))))


def parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def public_objects():
    named = {f"vamp_torch.{name}": getattr(vt, name) for name in vt.__all__}
    named |= {f"vamp_training.data.{name}": getattr(data, name) for name in data.__all__}
    kinds = estimators.VAMPRegressor, estimators.VAMPClassifier
    named |= {f"vamp_torch.estimators.{kind.__name__}": kind for kind in kinds}
    return named | {
        "vamp_training.module.VAMPModule": VAMPModule,
        "vamp_training.fit": vamp_training.fit,
    }


def signatures():
    found = {}
    for name, item in public_objects().items():
        if item is not vt.ConvergenceWarning:
            found[name] = parameters(item)
        for method in sorted(DOCUMENTED) if inspect.isclass(item) else ():
            function = getattr(item, method, None)
            if getattr(function, "__module__", "").startswith("vamp_"):
                found[f"{name}.{method}"] = parameters(function)
    return found


def flags():
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        f"{command} {flag}": {
            "default": action.default,
            "choices": action.choices and list(action.choices),
            "required": action.required,
            "takes_value": action.nargs != 0,
        }
        for command, parser in commands.choices.items()
        for action in parser._actions
        for flag in action.option_strings
    }


def config_keys():
    """Each key of `vamp fit` with its default. Those of the trainer are Lightning's own."""
    tasks = {
        "": ["--model.prior=vamp_torch.Gaussian", "--data.matrix=RandomMatrix"],
        "detection ": ["--config=mimo"],
    }
    return {
        task + flag: repr(action.default)
        for task, arguments in tasks.items()
        for action in Experiment(arguments).parser._actions
        for flag in action.option_strings
        if not flag.startswith("--trainer") and not any(s in flag for s in ("help", "print_", ":"))
    }


if __name__ == "__main__":
    sections = {"signatures": signatures(), "flags": flags(), "config keys": config_keys()}
    lines = [
        json.dumps([section, name, value])
        for section, entries in sections.items()
        for name, value in entries.items()
    ]
    print("\n".join(lines))
