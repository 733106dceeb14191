"""`vamp fit --matrix A.npy --signals X.npy`: the arguments of a config, handed to `fit`."""

from typing import Any

from lightning import Trainer

from ..data.forms import read_all
from ..data.signals import Recorded
from ..fitting import Experiment
from .fit import OF_DATA, fit


class AutomaticExperiment(Experiment):
    """Only the keys that the user has set are passed on, since `fit` chooses the others."""

    files: dict[str, Any] | None = None  # The arguments of `SignalFiles`.

    def before_instantiate_classes(self) -> None:
        """How examples are read depends on --shape, which their source does not know."""
        source = self.config["data"]["signals"]
        if source is not None and source["class_path"].endswith(".SignalFiles"):
            self.files, self.config["data"]["signals"] = dict(source["init_args"]), None

    def instantiate_trainer(self, **options: Any) -> Trainer:
        return None  # type: ignore[return-value]  # Each of fit's runs has its own.

    def train(self) -> Any:
        given, data = self.parser.parse_args(self.spelled, defaults=False), self.datamodule
        keys = {
            part: set(vars(given[part])) if part in given else set()
            for part in ("model", "data", "trainer")
        }
        if "matrix" not in keys["data"] or not (self.files or isinstance(data.signals, Recorded)):
            raise ValueError(
                "This task needs a matrix and example signals: give --matrix and --signals."
            )
        unused = keys["data"] - {"matrix", "signals", "channel", "batch_size", *OF_DATA}
        unused = {f"data.{key}" for key in unused} | {"resume"} & vars(given).keys()
        if unused:
            raise ValueError(f"This task sets up its own runs, so it cannot take --{min(unused)}.")
        options = {key: self.config["model"][key] for key in keys["model"] - {"prior", "channel"}}
        options |= {key: self.config_init["trainer"][key] for key in keys["trainer"]}
        options |= {
            key: self.config["data"][key] for key in keys["data"] & {*OF_DATA, "batch_size"}
        }
        options |= {"sensor": data.sensor} if "sensor" in options else {}
        (prior, channel), shape = self.model.given_parts, self.config["shape"]
        if self.files:
            x, y, shape = read_all(data.operator, shape=shape, **self.files)
        else:
            x, y = data.signals.of(None)
        return fit(
            data.operator,
            x,
            y,
            channel or data.given_channel,
            prior=prior,
            shape=shape,
            **{key: self.config[key] for key in ("effort", "out")},
            **options,
        )
