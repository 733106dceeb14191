"""`WaveletShrinkage`, alone and on phantoms."""

import math

import numpy as np
import pytest
import scipy.sparse
import torch
from helpers import disturb, relative

import vamp_torch as vt
from vamp_cli.experiments import scans
from vamp_cli.main import main

pytestmark = pytest.mark.host
SHAPES = [(1,), (5,), (150,), (3, 7), (23, 40), (2, 12, 13), (9, 10, 11)]


def phantom(side=32):
    rows, columns = torch.meshgrid(*[torch.linspace(-1, 1, side)] * 2, indexing="ij")
    inside = (rows / 0.8) ** 2 + (columns / 0.6) ** 2 < 1
    return inside * (0.6 + 0.1 * rows) + 0.4 * ((rows - 0.2) ** 2 + columns**2 < 0.08)


def projections(side, views):
    """A parallel-beam matrix, in which each pixel falls on its nearest detector."""
    places = np.indices((side, side)).reshape(2, -1) - side / 2
    angles = np.linspace(0, np.pi, views, endpoint=False)
    bins = np.rint(np.c_[np.cos(angles), np.sin(angles)] @ places + side).astype(int)
    rows = (bins + 2 * side * np.arange(views)[:, None]).ravel()
    entries = np.ones(len(rows)), (rows, np.tile(np.arange(side**2), views))
    return scipy.sparse.csr_array(entries, (2 * side * views, side**2))


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("kind", ["real", "complex", "non-negative"])
def test_it_keeps_a_clear_signal_and_has_no_units(shape, kind):
    prior = disturb(vt.WaveletShrinkage(shape, non_negative=kind == "non-negative")).double()
    r = 1 + torch.randn(
        2, math.prod(shape), dtype=torch.cdouble if kind == "complex" else torch.double
    )
    precision = torch.tensor([[0.5], [4.0]]).double()
    mean, variance = prior(r, precision)
    assert relative(prior(r, 1e12 * precision)[0], r.relu() if kind == "non-negative" else r) < 1e-9
    for unit in (1e-6, 1e5):
        scaled = prior(
            (unit * r).to(torch.cfloat if kind == "complex" else torch.float),
            (precision / unit**2).float(),
        )
        assert (
            relative(scaled[0] / unit, mean) < 1e-4
            and relative(scaled[1] / unit**2, variance) < 1e-3
        )


@pytest.mark.parametrize(
    ("shape", "kind"), [((60,), "complex"), ((11, 12), "real"), ((60,), "non-negative")], ids=str
)
def test_it_keeps_the_contract_of_a_prior(shape, kind):
    prior = disturb(vt.WaveletShrinkage(shape, non_negative=kind == "non-negative"))
    vt.check_part(prior, size=math.prod(shape), complex_signals=kind == "complex")


def test_it_is_shift_invariant_and_does_not_wrap_around():
    prior, r, precision = vt.WaveletShrinkage((200,)), torch.randn(203), torch.ones(1)
    first, second = (prior(each, precision)[0] for each in (r[:200], r[3:]))
    assert relative(first[43:160], second[40:157]) < 1e-5
    r[:5] += 100
    assert torch.equal(prior(r[:200], precision)[0][40:], first[40:])


def test_refusals():
    with pytest.raises(ValueError, match="1, 2 or 3 sizes"):
        vt.WaveletShrinkage((2, 3, 4, 5))
    with pytest.raises(ValueError, match="does not hold N = 10"):
        vt.VAMP(torch.eye(10), vt.WaveletShrinkage((3, 3)), 1.0)
    with pytest.raises(TypeError, match="non_negative"):
        vt.WaveletShrinkage((4,), non_negative=True)(torch.ones(4) * 1j, torch.ones(1))


CHANNELS = {
    "awgn": lambda: vt.AWGN(1e-3),
    "outliers": lambda: vt.OutlierNoise(1e-3, 1.0, 0.05),
    "signs": lambda: vt.Probit(1e-4),
    "dithered": lambda: vt.Probit(1e-4, thresholds=0.3 * torch.randn(2048)),
    "quantized": lambda: vt.Quantized([-0.3, 0.0, 0.3], 1e-4),
    "logistic": lambda: vt.Logistic(0.05),
    "spikes": lambda: vt.Poisson(100.0, link="exp"),
    "photons": lambda: vt.Poisson(300.0, 600.0),
    "magnitude": lambda: vt.Magnitude(1e-4),
}


@pytest.mark.filterwarnings("ignore::vamp_torch.ConvergenceWarning")
@pytest.mark.parametrize("name", CHANNELS)
def test_every_channel_under_both_updates(name):
    x, channel = phantom(16 if name == "magnitude" else 32), CHANNELS[name]()
    A, prior = vt.RandomDCT(2048, x.numel()), vt.WaveletShrinkage(x.shape)
    y, init = channel.sample(A(x.flatten())), "spectral" if name == "magnitude" else "prior"
    estimates = [vt.solve(A, y, prior, channel).mean] + [
        vt.GLMVAMP(A, prior, channel, 30, damping=0.8, init=init, update=update)(y)
        for update in ("paper", "admm")
    ]
    metric = vt.debiased_nmse if name in ("signs", "logistic", "magnitude") else vt.nmse
    assert vt.decibels(metric(torch.stack(estimates), x.flatten().expand(3, -1))).max() < -12


def as_scan(A, y, x):
    return scans.Scan(A.forward, A.adjoint, y, x, torch.ones_like(x))


@pytest.mark.parametrize("unit", [1e-4, 255.0])
def test_few_views_beat_projected_gradient_in_any_units(unit):
    A, x = projections(48, 12), unit * phantom(48)
    y = torch.tensor(A @ x.flatten().numpy()).float() + 0.1 * unit * torch.randn(A.shape[0])
    post = vt.solve(A, y, vt.WaveletShrinkage(x.shape, non_negative=True), "awgn")
    plain = scans.projected_gradient(as_scan(vt.Sparse(A, dtype=torch.float32), y, x))
    assert relative(post.mean, x.flatten()) < 0.7 * relative(plain, x.flatten()) and post.reliable


@pytest.mark.parametrize("noise", [0.0, 0.02])
def test_a_wide_random_blur_cropped_to_a_quarter(noise):
    x, kernel = torch.nn.functional.pad(phantom(32), (16,) * 4), torch.rand(41, 41) ** 4
    blur, products = vt.CircularConvolution(kernel / kernel.sum(), (64, 64)), []
    crop = vt.Mask(torch.nn.functional.pad(torch.ones(32, 32), (16,) * 4) > 0)

    def forward(image):
        products.append(image[..., 0].numel())
        return crop(blur(image))

    A = vt.MatrixFree(forward, lambda z: blur.adjoint(crop.adjoint(z)), (1024, 4096))
    y = A(x.flatten())
    y = y + noise * y.std() * torch.randn(1024)
    post = vt.solve(A, y, vt.WaveletShrinkage((64, 64), non_negative=True), "awgn")
    spectrum, hidden_test = 8 * 40, 5 * 22
    assert sum(products) < spectrum + 8 * post.iterations + hidden_test + 40
    plain = scans.projected_gradient(as_scan(A, y, x))
    assert relative(post.mean, x.flatten()) < relative(plain, x.flatten())


def test_it_learns_saves_and_exports(tmp_path):
    x, A = phantom(16).flatten(), vt.RandomDCT(160, 256)
    y = vt.AWGN(1e-3).sample(A(x).expand(4, -1))
    net = vt.VAMP(
        A, vt.WaveletShrinkage((16, 16)), 1e-3, 1, update="admm", learn="prior", tied=True
    )
    optimizer, errors = torch.optim.Adam(net.parameters(), 0.1), []
    for _ in range(10):
        optimizer.zero_grad()
        errors.append((net(y) - x).square().mean())
        errors[-1].backward()
        optimizer.step()
    assert errors[-1] < 0.9 * errors[0]
    vt.save(net, tmp_path / "net.pt")
    assert torch.equal(vt.load(tmp_path / "net.pt")(y), net(y))
    assert relative(torch.export.export(net, (y,)).module()(y), net(y)) < 1e-5
    compiled = torch.compile(net.prior, fullgraph=True, backend="eager")
    assert relative(compiled(x, torch.ones(1))[0], net.prior(x, torch.ones(1))[0]) < 1e-5


def test_from_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(vt.Dense, "__init__", None)
    A, x = projections(48, 12), phantom(48)
    y = A @ x.flatten().numpy() + 0.1 * torch.randn(A.shape[0]).numpy()
    scipy.sparse.save_npz("A.npz", A)
    np.save("y.npy", y)
    files = "--matrix A.npz --measurements y.npy --out x.npy --plot x.png"
    assert main(f"recover {files} --prior wavelets --shape 48 48 --non-negative".split()) == 0
    assert relative(np.load("x.npy"), x.flatten()) < 0.15 and (tmp_path / "x.png").exists()
    assert main(f"recover {files} --prior wavelets --overwrite".split()) == 1


def test_the_command_that_scores_scans(tmp_path, capsys):
    x, maps = phantom(16).numpy(), torch.randn(2, 16, 16, dtype=torch.cfloat).numpy()
    mask = torch.rand(16, 16).numpy() < 0.7
    axes = -2, -1
    k_space = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(maps * x, axes), norm="ortho"), axes)
    np.savez(tmp_path / "head.npz", maps=maps, mask=mask, y=k_space[:, mask], reference=x)
    A = projections(16, 9)
    stored = {name: getattr(A, name) for name in ("data", "indices", "indptr")}
    np.savez(tmp_path / "tooth.npz", **stored, y=A @ x.ravel(), reference=x)
    assert (
        main(["reproduce", "scans", "--data", str(tmp_path), "--out", str(tmp_path), "--quick"])
        == 0
    )
    rows = [line.split("|") for line in capsys.readouterr().out.splitlines()]
    errors = [float(row[3]) for row in rows if len(row) > 3 and row[1].strip() in ("head", "tooth")]
    assert len(errors) == 2 and max(errors) < -15
