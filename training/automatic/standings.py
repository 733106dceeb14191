"""How the networks stand beside their rivals, and the warning if the best is behind one."""

import math
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

import vamp_torch as vt

from ..data.holdout import first_copies
from ..losses import ERRORS
from ..showing import table
from .report import name_of
from .rivals import RIVALS, Decoder, errors, estimates
from .search import Candidate, Search

_WAVELETS = "untrained wavelets"
# In dB. A smaller gap is not worth a warning, and a larger one is, however few signals make it.
_LEAST_GAP, _SURE_GAP = 0.2, 2.5
_CLEAR_LEAD = 1.0  # In dB. At its best scale, even a random estimate gains a little.
_FEW_EXAMPLES = 100


class Standings:
    """The errors on the held-out signals. With no x, the wavelets are the only rival."""

    def __init__(self, search: Search, candidates: Sequence[Candidate], best: Candidate) -> None:
        self.search, self.best, (data, examples) = search, best, (search.data, search.examples)
        self.networks = {
            name_of(each): each
            for each in (*candidates, best)
            if each.error < math.inf and each is not search.wavelets
        }
        self.rivals: dict[str, Decoder] = {}
        if search.wavelets is not None and search.wavelets.error < math.inf:
            self.networks[_WAVELETS], self.rivals[_WAVELETS] = search.wavelets, search.wavelets.net
        self.name = next(name for name, each in self.networks.items() if each is best)
        self.results: dict[str, list[tuple[Tensor, Tensor]]] = {}
        if examples is not None:
            self.rivals |= {k: r for k, build in RIVALS.items() if (r := build(data, examples))}
            decoders = {k: search.runs.decoder_of(each.net) for k, each in self.networks.items()}
            decoders |= {k: each for k, each in self.rivals.items() if k not in decoders}
            for name, decoder in decoders.items():
                self.results[name] = [estimates(decoder, data, s) for s in ("validation", "test")]

    def summary(self) -> str:
        if self.results:
            rows = [["NMSE, dB", "validation", "test", "test, at the best scale"]]
            for name, (validation, test) in self.results.items():
                found = errors(*validation)[0], *errors(*test)
                rows.append([name, *(f"{each:.1f}" for each in found)])
        else:
            rows = [["nats a hidden measurement", "validation", "test"]]
            for name, each in self.networks.items():
                test_error = self.search.runs.errors_of(each.net, "test")[0]
                rows.append([name, f"{each.error:.4f}", f"{test_error:.4f}"])
        options = "iterations", "damping", "precisions", "update", "rescale"
        how = ", ".join(f"{name}={getattr(self.best.net, name)!r}" for name in options)
        return f"{table(rows)}\nKept: {self.name}; {how}."

    def finds_directions(self) -> bool:
        """Whether the best network clearly beats the mean signal, at the best scale and sign."""
        if "mean signal" not in self.results:
            return False
        own, of_mean = (errors(*self.results[k][0])[1] for k in (self.name, "mean signal"))
        return own < of_mean - _CLEAR_LEAD

    def warn_if_behind(self, fault: str | None, is_given: bool) -> None:
        """`fault` is the sensor's; `is_given` says that the user chose the prior or the network."""
        # Wavelets that were a candidate have lost already, on validation or under drift.
        has_lost = self.name != _WAVELETS and not is_given and not self.search.given
        gaps = {k: self._clear_gap(k) for k in self.rivals if not (has_lost and k == _WAVELETS)}
        if gaps and gaps[rival := max(gaps, key=gaps.__getitem__)] > 0:
            gap = f"{gaps[rival]:.1f} dB" if self.results else f"{gaps[rival]:.2g} nats"
            warnings.warn(
                f"The best network is {gap} behind the {rival} on the held-out signals. "
                f"The likely cause: {self._cause(fault, is_given)}.",
                vt.ConvergenceWarning,
                stacklevel=3,
            )

    def _clear_gap(self, rival: str) -> float:
        """How far the best network is behind; or 0, unless by two standard errors."""
        if not self.results:
            other = self.networks[rival]
            gap = self.best.error - other.error
            return gap if gap > self.best.noise_beside(other) else 0.0
        error = ERRORS[self.search.runs.scorer.error]
        own, other_own = (
            torch.cat([error(*pair) for pair in self.results[name]]).double()
            for name in (self.name, rival)
        )
        gap = float(vt.decibels(own.mean() / other_own.mean()))
        # Few signals are each measured many times, and those measurements are not independent.
        x = torch.cat([x for _, x in self.results[rival]])
        signal = first_copies(x).unique(return_inverse=True)[1]
        shares = (own / own.mean() - other_own / other_own.mean()).nan_to_num(0.0)
        shares = signal.bincount(shares) / signal.bincount()
        noise = (
            2
            * 10
            / math.log(10)
            * float(shares.std(correction=int(len(shares) > 1)))
            / len(shares) ** 0.5
        )
        return gap if gap > min(max(noise, _LEAST_GAP), _SURE_GAP) else 0.0

    def _cause(self, fault: str | None, is_given: bool) -> str:
        search, net = self.search, self.best.net
        if fault is not None:
            return f"{fault}. Correct A, or give a channel that describes the sensor"
        if is_given:
            return "the prior or the network that you gave does not suit. Omit it, or raise effort"
        if search.given:
            return f"your choice of {' and '.join(search.given)}. Leave that to fit"
        if search.x is not None and len(search.x) < _FEW_EXAMPLES:
            return f"there are only {len(search.x)} distinct signals to train on. Give more"
        with torch.no_grad(), warnings.catch_warnings(action="ignore"):
            change = net.infer(search.data.fixed_items("validation")[0]["y"]).change
        if change.quantile(0.9) > 0.05:
            return (
                f"the iteration does not settle on this matrix in {net.iterations} layers. Try "
                "iterations=40 with damping=0.5, or vamp_torch.solve with this network's prior"
            )
        return "no prior has learned these signals well. Give more of them, or raise effort"
