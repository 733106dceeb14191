"""The step in amplitude, `rescale=True`."""

import pytest
import torch
from helpers import mean_db, relative

import vamp_torch as vt
from vamp_torch.rules.amplitude import slopes_in_scale

ROWS, COLUMNS, NONZEROS = 2048, 512, 16
RMS = (NONZEROS / ROWS) ** 0.5


def dithered(dtype=torch.float32, rows=ROWS):
    return vt.Probit(1e-4 * RMS**2, thresholds=0.5 * RMS * torch.randn(rows, dtype=dtype))


class ClippedNoise(vt.Channel):
    """A user's channel, which has `forward` alone."""

    def __init__(self):
        super().__init__()
        self.base = vt.Quantized(0.1 * RMS * torch.arange(-3.0, 4), 1e-4 * RMS**2)

    def forward(self, p, precision, y):
        return self.base(p, precision, y)

    def sample(self, z, generator=None):
        return self.base.sample(z, generator)


SLOW = {
    "dithered signs": dithered,
    "noisy signs": lambda dtype: vt.Probit(0.1 * RMS**2),
    "logistic": lambda dtype: vt.Logistic(0.2 * RMS),
    "a user's clipping": lambda dtype: ClippedNoise(),
}
QUICK = {
    "signs": lambda: vt.Probit(1e-4 * RMS**2),
    "3 bits": lambda: vt.Quantized(0.586 * RMS * torch.arange(-3.0, 4), 1e-4 * RMS**2),
    "noise": lambda: vt.AWGN(0.01 * RMS**2),
    "outliers": lambda: vt.OutlierNoise(0.01 * RMS**2, 10 * RMS**2, 0.1),
    "counts": lambda: vt.Poisson(link="exp"),
}


@torch.no_grad()
def errors(channel, depths, dtype=torch.float32, error=vt.nmse, count=32, **options):
    """The error in dB of each (depth, rescale)."""
    A = vt.Dense(vt.random_matrix(ROWS, COLUMNS, dtype=dtype))
    x = vt.sparse_signal((count, COLUMNS), NONZEROS, dtype=dtype)
    y, prior = channel.sample(A(x)), vt.BernoulliGaussian(NONZEROS / COLUMNS)
    options |= {"tied": True, "init": "prior"}
    nets = (vt.GLMVAMP(A, prior, channel, k, rescale=on, **options) for k, on in depths)
    return [mean_db(error(net(y), x)) for net in nets]


@pytest.mark.parametrize(
    ("name", "dtype"),
    [(name, torch.float32) for name in SLOW]
    + [("dithered signs", torch.float64), ("dithered signs", torch.complex64)],
)
def test_eight_layers_reach_the_limit(name, dtype):
    # Under dither the gap is near 1.2 dB, and few signals would measure it only to 0.5 dB.
    count, depths = 128 if name == "dithered signs" else 32, [(8, False), (8, True), (50, False)]
    plain, stepped, limit = errors(SLOW[name](dtype), depths, dtype, count=count)
    assert stepped < limit + 1.5
    assert stepped < plain - 1


@pytest.mark.parametrize("name", QUICK)
def test_it_loses_nothing_where_it_is_not_needed(name):
    error = vt.debiased_nmse if name == "signs" else vt.nmse
    plain, stepped = errors(QUICK[name](), [(10, False), (10, True)], error=error, damping=0.9)
    assert stepped < plain + 0.3


def test_it_helps_admm_too():
    plain, stepped = errors(dithered(), [(20, False), (20, True)], update="admm")
    assert stepped < plain - 1


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_the_slope_is_that_of_the_evidence(dtype):
    channel, p, tau = dithered(dtype, 64), RMS * torch.randn(64, dtype=dtype), torch.tensor([900.0])
    y, log_c = channel.sample(1.3 * p), torch.zeros((), dtype=torch.float64, requires_grad=True)
    evidence = channel.log_partition(p * log_c.exp(), tau.double() / (2 * log_c).exp(), y).sum()
    z = channel.estimate(p, tau.double(), y, None)
    slope = slopes_in_scale(p, tau.double(), z.mean, z.step, z.information())[0] * (
        1 + dtype.is_complex
    )
    assert relative(slope, torch.autograd.grad(evidence, log_c)[0]) < 1e-9


@pytest.mark.parametrize(
    "channel",
    [
        vt.Probit(0.1, 0.02),
        vt.Quantized([-1.0, -0.98, 0.5], 0.01),
        vt.UnknownNoise(vt.Probit(0.0), 0.01, 0.1),
        vt.Calibrated(vt.Probit(0.1), 200),
    ],
    ids=lambda channel: type(channel).__name__,
)
def test_the_quick_forms_give_each_entrys_information(channel, device):
    p, tau = torch.randn(3, 200), torch.full((3, 1), 4.0)
    channel = channel.to(device, torch.float32)
    y = getattr(channel, "base", channel).sample(p + torch.randn_like(p) / 2)
    wanted = 1 - tau * channel(p, tau, y)[1]
    assert relative(channel.estimate(p, tau, y, None).information(), wanted) < 1e-4


def small(dtype=torch.float64, **options):
    A, x = vt.random_matrix(48, 8, dtype=dtype), torch.randn(2, 8, dtype=dtype)
    channel = vt.Probit(0.01, thresholds=0.2 * torch.randn(48), mode=options.pop("mode", "mmse"))
    net = vt.GLMVAMP(A, vt.Gaussian(), channel, 4, init="prior", **{"rescale": True, **options})
    return net, channel.sample(x @ A.T)


def test_each_layer_learns_its_gain_by_a_right_gradient():
    net, y = small(learn="corrections")

    def run(corrections):
        return torch.func.functional_call(net, {"raw_corrections": corrections}, (y,))

    assert torch.autograd.gradcheck(run, net.raw_corrections, fast_mode=True)
    net(y).square().sum().backward()
    assert net.raw_corrections.grad[1:, -1].all()


@pytest.mark.parametrize("options", [{"mode": "map"}, {"precisions": "entry", "damping": 0.5}])
def test_a_mode_and_entry_precisions_take_no_step(options):
    net, y = small(**options)
    stepped = net(y)
    for layer in net.layers:
        layer.rescale = False
    assert torch.equal(stepped, net(y))


@torch.no_grad()
def test_it_saves_exports_and_compiles_as_one_graph(tmp_path):
    net, y = small(torch.float32, learn="corrections", tied=True)
    vt.save(net, tmp_path / "net.pt")
    loaded = vt.load(tmp_path / "net.pt", y.device)
    assert loaded.rescale and torch.equal(loaded(y), net(y))
    assert relative(torch.export.export(net, (y,)).module()(y), net(y)) < 1e-4
    loaded.compile(fullgraph=True, backend="eager")
    assert relative(loaded(y), net(y)) < 1e-4
    assert net.to("meta")(y.to("meta")).is_meta  # No value is read back.


def test_it_keeps_the_fixed_point_of_a_separable_prior():
    net, y = small(damping=0.8)
    plain = vt.GLMVAMP(net.operator, net.prior, net.channel, 1, init="prior", damping=0.8)
    ends = [each.infer(y, tol=1e-9, iterations=3000).mean for each in (net, plain)]
    assert relative(*ends) < 1e-5


def test_solve_takes_it_where_nothing_is_tuned():
    A, x = vt.random_matrix(512, 128), vt.sparse_signal((4, 128), 4)
    prior, channel = vt.BernoulliGaussian(1 / 32), vt.Logistic(0.2 * RMS)
    y = channel.sample(x @ A.T)
    plain = vt.GLMVAMP(A, prior, channel, 1, init="prior").infer(
        y, adaptive=True, tol=1e-3, iterations=200
    )
    post = vt.solve(A, y, prior, channel, tune=False)
    assert (
        2 * post.iterations.sum() < plain.iterations.sum()
        and relative(post.mean, plain.mean) < 0.05
    )
