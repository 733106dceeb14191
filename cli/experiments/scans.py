"""Measured MRI and CT scans: `solve` with wavelets, and ten layers trained on the scan itself."""

import math
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

import vamp_torch as vt
from vamp_training.showing import figure

from ..output import arrays_in

_LAYERS, _LEARNING_RATE = 10, 0.08
_POWER_STEPS, _GRADIENT_STEPS = 15, 200


class Scan(NamedTuple):
    forward: Callable[[Tensor], Tensor]
    adjoint: Callable[[Tensor], Tensor]
    y: Tensor
    reference: Tensor
    support: Tensor  # Where the reference says anything.

    @property
    def prior(self) -> vt.WaveletShrinkage:
        return vt.WaveletShrinkage(self.reference.shape, non_negative=not self.y.is_complex())

    def image(self, x: Tensor) -> Tensor:
        return x.detach().reshape(self.reference.shape) * self.support

    def error(self, x: Tensor) -> str:
        return f"{vt.decibels(vt.nmse(self.image(x).flatten(), self.reference.flatten())):.1f}"


def _mri(stored: dict[str, np.ndarray]) -> Scan:
    maps, mask, y, reference = (torch.tensor(stored[k]) for k in ("maps", "mask", "y", "reference"))
    # The centre of k-space is in the middle. The maps and the mask are shifted once.
    order = torch.fft.ifftshift(torch.arange(mask.numel()).reshape(mask.shape)).flatten()
    shifted, back = maps.flatten(1)[:, order], order.argsort()
    sampled = back[mask.flatten()]

    def forward(x: Tensor) -> Tensor:
        coils = (shifted * x[..., None, order]).unflatten(-1, mask.shape)
        return torch.fft.fft2(coils, norm="ortho").flatten(-2)[..., sampled].flatten(-2)

    def adjoint(z: Tensor) -> Tensor:
        z = z.unflatten(-1, (len(maps), -1))
        full = z.new_zeros(*z.shape[:-1], mask.numel()).index_copy(-1, sampled, z)
        coils = torch.fft.ifft2(full.unflatten(-1, mask.shape), norm="ortho").flatten(-2)
        return (shifted.conj() * coils).sum(-2)[..., back]

    return Scan(forward, adjoint, y.flatten().to(maps.dtype), reference.to(maps.dtype), maps.any(0))


def _ct(stored: dict[str, np.ndarray]) -> Scan:
    y, reference = (torch.tensor(stored[key]).float() for key in ("y", "reference"))
    parts = stored["data"], stored["indices"], stored["indptr"]
    A = vt.Sparse(scipy.sparse.csr_array(parts, (y.numel(), reference.numel())), dtype=y.dtype)
    return Scan(A.forward, A.adjoint, y.flatten(), reference, torch.ones_like(reference))


def scans_in(folder: str | None) -> dict[str, Scan]:
    kinds = (_mri, "maps"), (_ct, "indptr")
    return {
        name: read(stored)
        for read, key in kinds
        for name, stored in arrays_in(folder, key, "y", "reference").items()
    }


def projected_gradient(scan: Scan) -> Tensor:
    x = scan.adjoint(scan.y)
    for _ in range(_POWER_STEPS):
        x = scan.adjoint(scan.forward(x / x.norm()))
    step, x = 1 / x.norm(), torch.zeros_like(x)
    for _ in range(_GRADIENT_STEPS):
        x = x + step * scan.adjoint(scan.y - scan.forward(x))
        x = x if x.is_complex() else x.relu()
    return x


def _trained(scan: Scan, A: vt.Operator, noise_var: float, steps: int) -> vt.GLMVAMP:
    """It sees neither the reference nor any other scan."""
    size = (scan.y.abs().square().mean() / A.row_energy()).reshape(1)
    parts = A, scan.prior.at_size(size), vt.AWGN(noise_var), _LAYERS
    net = vt.GLMVAMP(*parts, update="admm", init="prior", learn=True)
    loss = vt.HeldOutLoss(0.1, noise_var / float(scan.y.abs().square().mean()))
    optimizer = torch.optim.Adam([*net.parameters(), *loss.parameters()], _LEARNING_RATE)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        loss(net, scan.y).backward()
        optimizer.step()
        schedule.step()
    return net


def _row(scan: Scan, steps: int) -> tuple[list[str], Tensor]:
    products: list[int] = []

    def counted(x: Tensor) -> Tensor:
        products.append(math.prod(x.shape[:-1]))
        return scan.forward(x)

    start, shape = time.process_time(), (len(scan.y), scan.reference.numel())
    A = vt.MatrixFree(counted, scan.adjoint, shape, dtype=scan.y.dtype)
    post = vt.solve(A, scan.y, scan.prior, "awgn")
    cells = [scan.error(post.mean), f"{sum(products)}", f"{time.process_time() - start:.1f}"]
    noise_var = float(post.parameters["channel.noise_var"])
    for count in (0, steps):
        net = _trained(scan, A.with_few_probes(), noise_var, count)
        products.clear()
        with torch.no_grad():
            cells.append(scan.error(net(scan.y)))
    return [*cells, f"{sum(products)}"], post.mean


def rows(scans: dict[str, Scan], picture: Path, steps: int) -> Iterator[list[str]]:
    layers = f"{_LAYERS} layers"
    yield [
        "scan",
        "projected gradient",
        "solve",
        "its products",
        "its seconds",
        layers,
        "trained",
        "their products",
    ]
    with figure(str(picture), 9, 3.2 * len(scans)) as canvas:
        grid = canvas.subplots(len(scans), 3, squeeze=False)
        for panels, (name, scan) in zip(grid, scans.items(), strict=True):
            plain = projected_gradient(scan)
            with warnings.catch_warnings(action="ignore", category=vt.ConvergenceWarning):
                cells, estimate = _row(scan, steps)
            images = {"reference": scan.reference, "projected gradient": plain, "solve": estimate}
            for axes, (title, x) in zip(panels, images.items(), strict=True):
                brightest = float(scan.reference.abs().max())
                axes.imshow(scan.image(x).abs().numpy(), "gray", vmin=0, vmax=brightest)
                axes.set_title(f"{name}: {title}", fontsize=9)
                axes.set_axis_off()
            yield [name, scan.error(plain), *cells]
