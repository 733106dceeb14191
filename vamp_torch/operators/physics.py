"""deepinv's linear physics as operators. deepinv itself is never imported here."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..support.checks import as_shape, broadcasts_to, complex_dtype, real_dtype, takes_arrays
from ..support.modules import registered
from ..support.random import seeded
from ..support.readback import fails
from ..support.special import abs2
from .base import Operator
from .matrix_free import MatrixFree
from .probing import chirp, require_adjoint


def _like(physics: Any) -> Tensor:
    """A real scalar on the physics' device, in the widest precision of what it holds."""
    held = [getattr(physics, "mask", None), *physics.buffers(), *physics.parameters()]
    tensors = [each for each in held if torch.is_tensor(each) and each.dtype != torch.uint8]
    dtypes = [each.dtype for each in tensors if each.numel()] + [vars(physics).get("dtype")]
    is_double = any(each and real_dtype(each) == torch.float64 for each in dtypes)
    device = tensors[0].device if tensors else None
    return torch.zeros((), dtype=torch.float64 if is_double else torch.float32, device=device)


class DeepinvPhysics(Operator):
    """A linear physics of deepinv as an operator: A x = physics.A(x).flatten(1).

    A `DecomposablePhysics` is solved exactly, through its SVD. Others, such as `MultiCoilMRI`,
    `Tomography`, `Blur` and `Downsampling`, are solved as `MatrixFree` is. Where the physics has a
    mask, the entries of y that it leaves unmeasured are ignored. Noise and sensor models are left
    to the channel. The physics may be given a new filter or mask.

    It refuses a physics that is not linear, one that holds a batch of masks or filters, and one
    whose measurements are complex or are a list of tensors, as those of stacked physics are.

    Args:
        physics: With one filter or mask, not a batch of them.
        signal_shape: (channels, height, width).

    Examples:
        >>> import deepinv
        >>> physics = deepinv.physics.BlurFFT((1, 8, 8), torch.ones(1, 1, 3, 3) / 9)
        >>> vt.DeepinvPhysics(physics, (1, 8, 8)).shape
        (64, 64)
    """

    counts: Tensor

    def __init__(self, physics: Any, signal_shape: Sequence[int]) -> None:
        if not all(hasattr(physics, name) for name in ("A", "A_adjoint")):
            raise TypeError(
                f"{type(physics).__name__} has no A_adjoint, so it is no linear physics."
            )
        shape = as_shape("signal_shape", signal_shape)
        like = _like(physics)
        image = like.new_zeros(1, *shape)
        measured = physics.A(image)
        if not isinstance(measured, Tensor) or measured.is_complex():
            raise TypeError("The physics must give one real tensor. Else wrap it in MatrixFree.")
        if len(measured) != 1:
            raise ValueError("The physics holds a batch of masks or filters: give it one.")
        super().__init__((measured.numel(), image.numel()), like.dtype, like.device)
        self.physics, self.signal_shape = physics, shape
        self.measured_shape = tuple(measured.shape[1:])
        if not self._takes_its_svd(image):
            self.iterative = MatrixFree(
                self.forward,
                self.adjoint,
                self.shape,
                generator=seeded(),
                dtype=self.dtype,
                device=self.device,
            )

    def _takes_its_svd(self, image: Tensor) -> bool:
        """Whether the physics is U diag(mask) Vᴴ. If so, its singular values are counted."""
        if not all(hasattr(self.physics, name) for name in ("V", "V_adjoint", "mask")):
            return False
        coordinates, shape = self.physics.V_adjoint(image), self.signal_shape
        self.coordinate_shape = tuple(coordinates.shape)
        counts = torch.ones_like(coordinates)
        if coordinates.shape[-2:] == (shape[-1] // 2 + 1, 2) and coordinates.ndim > image.ndim:
            # In a real FFT, the columns at frequency 0 and at Nyquist list each value twice.
            counts[..., 0, :] = 0.5
            counts[..., -1, :] = 1.0 if shape[-1] % 2 else 0.5
        x = chirp(self.shape[1], image.flatten())
        require_adjoint("the physics", self, self.shape[0], x)
        gram = self.adjoint(self(x))
        is_exact = (self._filter(x, self.squares) - gram).norm() <= 1e-3 * gram.norm()
        if abs(float(counts.sum()) - min(self.shape)) > 0.25 or fails(is_exact):
            return False
        self.register_buffer("counts", counts.flatten())
        return True

    @property
    def _solver(self) -> Any:
        """What solves the linear step by conjugate gradients; None if the SVD is known."""
        return registered(self, "iterative")

    def prepare(self) -> None:
        if self._solver is not None:
            self._solver.prepare()

    def current(self) -> Operator:
        return self if self._solver is None else self._solver.current()

    def with_few_probes(self) -> Operator:
        return self if self._solver is None else self._solver.with_few_probes()

    @torch.no_grad()
    def unmeasured(self) -> Tensor | None:
        if all(getattr(part, "mask", None) is None for part in self.physics.modules()):
            return None
        probe = chirp(self.shape[1], self.anchor.reshape(1))
        return (self(torch.stack([probe, probe.flip(-1)])) == 0).all(0)

    @property
    def squares(self) -> Tensor:
        """Read at each use, since the physics may be given a new filter or mask at any time."""
        mask = torch.as_tensor(self.physics.mask)
        if not broadcasts_to(mask.shape, self.coordinate_shape):
            raise ValueError(
                f"The physics now has a mask of shape {tuple(mask.shape)}, which is a batch or of "
                "another size. Give it one mask or filter, and wrap it again if its size changed."
            )
        return abs2(mask * 1.0).to(self.anchor).expand(self.coordinate_shape).flatten()

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        """Some physics keep a dtype, a device or a traced adjoint that `.to()` does not reach."""
        super()._apply(fn, recurse)
        parts: list[Any] = list(self.physics.modules())
        for part in parts:
            for name, value in list(vars(part).items()):
                if name == "dtype" and isinstance(value, torch.dtype):
                    part.dtype = complex_dtype(self.dtype) if value.is_complex else self.dtype
                elif name == "device" and isinstance(value, str | torch.device):
                    part.device = self.device
                elif name.startswith("_auto_grad_adjoint"):
                    setattr(part, name, None)
        return self

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        state.pop(f"{prefix}squares", None)  # Format 1 kept a copy of the mask.
        super()._load_from_state_dict(state, prefix, *rest)

    def _on_batch(self, function: Any, x: Tensor, shape: tuple[int, ...], size: int) -> Tensor:
        if x.numel() == 0:
            return x.new_zeros(*x.shape[:-1], size)
        return function(x.reshape(-1, *shape)).reshape(*x.shape[:-1], size)

    @takes_arrays
    def forward(self, x: Tensor) -> Tensor:
        return self._on_batch(self.physics.A, x, self.signal_shape, self.shape[0])

    @takes_arrays
    def adjoint(self, z: Tensor) -> Tensor:
        return self._on_batch(self.physics.A_adjoint, z, self.measured_shape, self.shape[1])

    def spectrum(self) -> tuple[Tensor, Tensor]:
        return (self.squares, self.counts) if self._solver is None else self._solver.spectrum()

    def _filter(self, x: Tensor, gains: Tensor) -> Tensor:
        def apply(images: Tensor) -> Tensor:
            coordinates = self.physics.V_adjoint(images)
            return self.physics.V(coordinates * gains.reshape(-1, *coordinates.shape[1:]))

        return self._on_batch(apply, x, self.signal_shape, math.prod(self.signal_shape))

    def correction(self, r: Tensor, projected: Tensor, ratio: Tensor) -> Tensor:
        if self._solver is not None:
            return self._solver.correction(r, projected, ratio)
        squares = self.squares
        gains = (squares > 0) / (squares + ratio)
        return self._filter(self.adjoint(projected - self(r)), gains)
