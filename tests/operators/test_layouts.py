"""The products of a compiled pass on a GPU, against float64."""

import copy

import pytest
import torch
from helpers import relative

import vamp_torch as vt
from vamp_cli.experiments import paper
from vamp_torch.engine import passes
from vamp_torch.operators import layouts

BOUNDS = {layouts.ForOneSignal: 1e-6, layouts.InTwoParts: 1e-6, layouts.InOnePart: 5e-4}


@pytest.fixture(autouse=True)
def tensor_cores(device, monkeypatch):
    """A CPU has no product of float16 that gives float32, and it rounds to the nearest."""
    if device.type == "cpu":
        monkeypatch.setattr(layouts, "_SHRINKAGE", 0)
    for name in ("mm", "bmm") if device.type == "cpu" else ():
        monkeypatch.setattr(torch, name, lambda a, b, out_dtype: a.to(out_dtype) @ b.to(out_dtype))


@pytest.mark.parametrize("layout", BOUNDS, ids=lambda kind: kind.__name__)
@pytest.mark.parametrize("shape", [(2048, 512), (1101, 37), (5, 3)])
def test_each_row_keeps_its_digits_whatever_its_size(layout, shape):
    U = torch.linalg.qr(torch.randn(shape)).Q
    for matrix in U, U.T, torch.eye(*shape):
        sizes = torch.tensor([1e-25, 1e-6, 1, 1e5, 1e25, 0]).reshape(2, 3, 1)
        rows = sizes * torch.randn(2, 3, len(matrix))
        found, wanted = layout.of(matrix).times(rows).double(), rows.double() @ matrix.double()
        assert ((found - wanted).norm(dim=-1) <= BOUNDS[layout] * wanted.norm(dim=-1)).all()


def test_an_entry_far_below_the_largest_keeps_its_own_digits():
    rows = torch.randn(2, 16) * torch.logspace(0, -4, 16)
    assert ((layouts.InTwoParts.of(torch.eye(16)).times(rows) / rows - 1).abs() < 1e-6).all()


@pytest.mark.filterwarnings("ignore::vamp_torch.ConvergenceWarning")
@pytest.mark.parametrize("layout", BOUNDS, ids=lambda kind: kind.__name__)
@torch.no_grad()
def test_a_compiled_network_is_as_near_to_float64_as_the_eager_one(layout, device, monkeypatch):
    if device.type == "cpu":
        monkeypatch.setattr(torch, "compile", lambda function, **_: function)
    monkeypatch.setattr(passes, "layout_for", lambda *_: layout)
    torch.compiler.reset()
    count = 1 if layout is layouts.ForOneSignal else 16
    operator, x, y = (each.to(device) for each in paper.draw(100, count, torch.Generator()))
    noiseless = vt.VAMP(operator, paper.model()[0], 0.0, 6, init="prior", tied=True)
    for net, given in (vt.GLMVAMP(operator, *paper.model(), 6), y), (noiseless, operator(x)):
        exact, fast = copy.deepcopy(net).double()(given), copy.deepcopy(net)
        fast.compile()
        bound = 3 * relative(net(given), exact) + 1e-6
        if layout is layouts.InOnePart:
            bound = 3e-3 if given is y else 0.1
        assert relative(fast(given), exact) < bound
