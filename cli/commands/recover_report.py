"""What `vamp recover` prints and draws."""

from collections import Counter, defaultdict

import numpy as np
import torch
from torch import Tensor

import vamp_torch as vt
from vamp_training.showing import figure

_REMEDIES = "Try: more iterations (--iterations); --damping 0.3; another --prior or --channel."
_NO_PREDICTION = (
    "predict y no better than chance. Try --intercept, another --prior or --channel, or more "
    "measurements."
)
_UNLIKE_VALIDATION = (
    "they predict their own measurements worse than the validation signals did. If they are many, "
    "check the sensor's gain and noise, and that the signals are like the examples."
)
_PREDICTION_ONLY = (
    "do predict y, but leave most of x undetermined, did not settle, or have residuals that "
    "contradict the model."
)


class Report:
    def __init__(self) -> None:
        self.values: dict[str, list[Tensor]] = defaultdict(list)
        self.parameters: dict[str, list[Tensor]] = defaultdict(list)
        self.methods: Counter[str] = Counter()

    def add(self, result: vt.Posterior) -> None:
        for name, value in result.parameters.items():
            self.parameters[name].append(value.cpu())
        for name in (
            "converged",
            "iterations",
            "change",
            "fit",
            "predicts",
            "reliable",
            "intercept",
        ):
            if (value := getattr(result, name)) is not None:
                self.values[name].append(value.cpu())
        self.methods.update(result.method or ())

    def show(self, is_network: bool, fixed_depth: bool) -> None:
        values = {name: torch.cat(each) for name, each in self.values.items()}
        if self.parameters:
            print("Self-tuned; the median over the signals:")
        for name, each in self.parameters.items():
            medians = torch.cat(each).median(0).values.flatten().tolist()
            print(f"  {name} = {', '.join(f'{value:.4g}' for value in medians)}")
        if "intercept" in values:
            print(f"Intercept(s): {', '.join(f'{b:.10g}' for b in values['intercept'].tolist())}")
        if self.methods:
            used = "; ".join(f"{name} for {count}" for name, count in self.methods.most_common())
            print(f"Method: {used} signal(s).")
        if "fit" in values:
            fit = values["fit"]
            print(f"Fit, in nats a measurement: median {fit.median():.3g}, least {fit.min():.3g}.")
        if is_network and fixed_depth:
            _show_verdict(values.get("reliable"))
            return
        converged = values["converged"]
        print(
            f"{int(converged.sum())} of {len(converged)} signal(s) converged, in at most "
            f"{int(values['iterations'].max())} iterations; the largest last change was "
            f"{values['change'].max():.1e}."
        )
        if not converged.all():
            print(f"Signal(s) {_listed(~converged)} did not converge.\n{_REMEDIES}")
        if is_network:
            _show_verdict(values.get("reliable"))
        elif not values["reliable"].all():
            print(f"Signal(s) {_listed(~values['reliable'])} are unreliable.")
            for chosen, cause in (
                (~values["predicts"], _NO_PREDICTION),
                (values["predicts"], _PREDICTION_ONLY),
            ):
                if (chosen := chosen & ~values["reliable"]).any():
                    print(f"Signal(s) {_listed(chosen)} {cause}")


def _show_verdict(reliable: Tensor | None) -> None:
    """That of a saved network, which stops at its own depth, and need not have converged."""
    if reliable is None:
        print("No verdict: the network has not been validated with this matrix and channel.")
        return
    print(f"{int(reliable.sum())} of {len(reliable)} signal(s) are reliable.")
    if not reliable.all():
        print(f"Signal(s) {_listed(~reliable)} are unreliable: {_UNLIKE_VALIDATION}")


def _listed(chosen: Tensor) -> str:
    numbers = [str(index + 1) for index in chosen.nonzero()[:11, 0].tolist()]
    return ", ".join(numbers[:10]) + (f", ... ({int(chosen.sum())} in all)" if numbers[10:] else "")


def plot(path: str, means: np.ndarray, variances: np.ndarray) -> None:
    with figure(path, 9, 0.8 + 2 * len(means)) as canvas:
        panels = canvas.subplots(len(means), sharex=True, squeeze=False)[:, 0]
        for number, (axes, mean, variance) in enumerate(
            zip(panels, means, variances, strict=True), 1
        ):
            is_complex = np.iscomplexobj(mean)
            mean, reach = np.abs(mean) if is_complex else mean, 2 * np.sqrt(np.abs(variance))
            entries = np.arange(1, len(mean) + 1)
            axes.fill_between(
                entries, mean - reach, mean + reach, alpha=0.3, step="mid", label="±2 deviations"
            )
            axes.plot(
                entries, mean, ".", markersize=4, label="magnitude" if is_complex else "estimate"
            )
            axes.set_ylabel(f"signal {number}")
        panels[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
        panels[-1].set_xlabel("entry of x")


def draw(path: str, images: np.ndarray) -> None:
    """Each image, as its magnitude if it is complex; of a volume or of colours, the middle one."""
    images = images[:, images.shape[1] // 2] if images.ndim == 4 else images
    with figure(path, 4.6 * len(images), 4) as canvas:
        panels = canvas.subplots(1, len(images), squeeze=False)[0]
        for number, (axes, image) in enumerate(zip(panels, images, strict=True), 1):
            shown = axes.imshow(np.abs(image) if np.iscomplexobj(image) else image, "gray")
            canvas.colorbar(shown, ax=axes)
            axes.set_title(f"signal {number}")
