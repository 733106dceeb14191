"""The guards against reduced precision, whose switches all threads share."""

import pytest
import torch

import vamp_torch as vt
from vamp_torch.support.floats import full_convolutions, full_sums

IS_ROUNDED = {
    full_convolutions: lambda: torch.backends.cudnn.conv.fp32_precision == "tf32",
    full_sums: lambda: torch.backends.cuda.matmul.allow_bf16_reduced_precision_reduction,
}


@pytest.mark.parametrize("guard", IS_ROUNDED)
def test_a_guard_holds_until_the_last_user_leaves_in_any_order(guard):
    first, second = (guard(torch.device("cuda")) for _ in range(2))
    first.__enter__()
    with second:
        first.__exit__(None, None, None)
        assert not IS_ROUNDED[guard]()
    assert IS_ROUNDED[guard]()


def test_the_backward_pass_of_conjugate_gradients_keeps_the_forward_passes_precision():
    W, seen = torch.randn(12, 8, requires_grad=True), []

    def forward(x):
        seen.append(IS_ROUNDED[full_convolutions]() or torch.is_autocast_enabled(x.device.type))
        return x @ W.T

    net = vt.VAMP(vt.MatrixFree(forward, lambda z: z @ W, (12, 8)), vt.Gaussian(), 0.1, 2)
    with full_convolutions(torch.device("cuda")):
        total = net(torch.randn(12)).sum()
    seen.clear()
    with torch.autocast(W.device.type):
        total.backward()
    assert seen and not any(seen) and W.grad.isfinite().all()
