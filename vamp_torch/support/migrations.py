"""All that the pickles of earlier releases need: names that have moved, and state that has grown.

Classes are named by strings, so that this file imports none of them.
"""

import importlib
import sys
from functools import partial
from types import ModuleType
from typing import Any

State = dict[str, Any]

_MOVED_MODULES = {
    "priors.constellation": "mimo.constellation",
    "priors.graph": "mimo.graph",
    "solving.prediction": "tables.prediction",
    "solving.transforms": "solving.rewritings",
    "support.precision": "support.floats",
}
_MOVED_CLASSES = {
    "network._Repeated": "support.modules.Repeated",
    "network.VAMP": "linear.VAMP",
    "operators.convert._ThroughNumPy": "operators.linear_operators.ThroughNumPy",
    "solving.design.Form": "support.migrations.Discarded",
}
# For each class, the attributes that some release did not store, with the values that it implied.
_ADDED: dict[str, State] = {
    "Dense": {"products": None},
    "GLMVAMPLayer": {"precisions": "shared", "update": "paper", "rescale": False},
    "Iterative": {"_unused_signs": None},
    "MIMODetector": {"hard_out": False},
    "MatrixFree": {"_fingerprint": None},
    "MeasurementData": {"ground_truth": True, "training_size": None},
    "NeuralPrior": {"channels_last": False},
    "PlugIn": {"noise_range": None},
    "Solver": {"products": None, "_operator": None, "_basis": None},
    "VAMPClassifier": {"_mixing": None, "_present": None},
    "VAMPModule": {
        "calibrate": False,
        "products": None,
        "hidden_share": 0.15,
        "_y_place_in_predict": 0,
    },
    "VAMPRegressor": {"_excess": 0.0},
}


class Discarded(tuple[Any, ...]):
    """A named tuple in a cache that loading drops."""

    def __new__(cls, *fields: Any) -> "Discarded":
        return super().__new__(cls, fields)


def _solver(solver: Any) -> None:
    vars(solver).update(_designs={})
    if hasattr(solver.settings, "tune"):  # Release 0.2.
        own = {k.replace("_open_", "_not_given_"): v for k, v in vars(solver.model).items()}
        solver.model.__dict__ = {**own, "tuned": vars(solver.settings).pop("tune")}


def _physics(operator: Any) -> None:
    if vars(operator)["_buffers"].pop("squares", None) is not None:  # Release 0.1 copied the mask.
        image = operator.anchor.new_zeros(1, *operator.signal_shape)
        operator.coordinate_shape = tuple(operator.physics.V_adjoint(image).shape)


def _lightning_module(module: Any) -> None:
    if "_has_temperature" in vars(module) and hasattr(module, "held_out"):  # Release 0.4.
        module.held_out.is_fitted = vars(module).pop("_has_temperature")
        module.monitor = "validation_db" if vars(module).get("_has_x") else "validation_nats"


_REWRITES = {"Solver": _solver, "DeepinvPhysics": _physics, "VAMPModule": _lightning_module}


class Migrated:
    """A class that users pickle. An instance of any release opens as one of this release."""

    def __setstate__(self, state: State) -> None:
        names = [
            kind.__name__ for kind in type(self).__mro__ if kind.__module__.startswith("vamp_")
        ]
        for name in names:
            state = _ADDED.get(name, {}) | state
        getattr(super(), "__setstate__", vars(self).update)(state)
        for name in _REWRITES.keys() & names:
            _REWRITES[name](self)


def _module(name: str) -> ModuleType:
    return importlib.import_module(f"vamp_torch.{name}")


def _member(module: str, name: str) -> Any:
    if name.startswith("__"):  # Tools that walk all modules must not import these.
        raise AttributeError(name)
    return getattr(_module(module), name)


def restore_old_names() -> None:
    for old, new in _MOVED_MODULES.items():
        alias = sys.modules[f"vamp_torch.{old}"] = ModuleType(f"vamp_torch.{old}")
        vars(alias)["__getattr__"] = partial(_member, new)
    for old, new in _MOVED_CLASSES.items():
        module, name = old.rsplit(".", 1)
        setattr(_module(module), name, _member(*new.rsplit(".", 1)))
