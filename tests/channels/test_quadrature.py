"""A channel made from a log-likelihood stays right however narrow the likelihood is."""

import copy
from types import SimpleNamespace

import pytest
import torch
from helpers import array, relative
from scipy import stats

import vamp_torch as vt


class Given(vt.LikelihoodChannel):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def log_likelihood(self, z, y):
        return self.function(z, y)


def gaussian(x, var):
    return -0.5 * x * x / var - 0.5 * torch.tensor(var, dtype=x.dtype).log()


def pair(name, var):
    """A likelihood, and the built-in channel that has it in closed form."""
    return {
        "additive": (lambda z, y: gaussian(y - z, var), vt.AWGN(var)),
        "step": (lambda z, y: torch.special.log_ndtr(y * z / var**0.5), vt.Probit(var)),
        "shifted step": (
            lambda z, y: torch.special.log_ndtr(y * (z - 0.37) / var**0.5),
            vt.Probit(var, thresholds=0.37),
        ),
        "two peaks": (
            lambda z, y: torch.logaddexp(gaussian(z - y, var), gaussian(z + y, var)),
            vt.Magnitude(var),
        ),
        "spike on a slab": (
            lambda z, y: torch.logaddexp(gaussian(y - z, var), gaussian(y - z, 9.0)),
            vt.OutlierNoise(var, 9, 0.5),
        ),
    }[name]


def assert_same_posterior(got, wanted):
    (mean, variance), (true_mean, true_variance) = map(lambda pair: map(array, pair), (got, wanted))  # noqa: C417
    assert (abs(mean - true_mean) < 2e-3 * true_variance**0.5).all()
    assert variance == pytest.approx(true_variance, rel=2e-3, abs=0)


@pytest.mark.parametrize(
    "name", ["additive", "step", "shifted step", "two peaks", "spike on a slab"]
)
@pytest.mark.parametrize("var", [1.0, 1e-4, 1e-8])
def test_against_closed_forms(name, var):
    likelihood, exact = pair(name, var)
    p = torch.tensor([-30, -2.2, -0.3, 0, 0.9, 4.0], dtype=torch.float64).expand(4, -1)
    precision = torch.tensor([[1e-8], [1e-2], [1], [50]], dtype=torch.float64)
    y = torch.ones_like(p)
    assert_same_posterior(Given(likelihood)(p, precision, y), exact(p, precision, y))


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("count", [0.0, 1.0])
def test_a_mode_on_either_side_of_the_points_that_y_suggests(side, count, monkeypatch):
    """Those points tie, and a CPU and a GPU break ties apart."""

    def first_of_equals(values, k, dim):
        return SimpleNamespace(indices=values.argsort(dim=dim, descending=True, stable=True)[:k])

    monkeypatch.setattr(torch.Tensor, "topk", first_of_equals)
    p, precision, y = (torch.tensor([value], dtype=torch.float64) for value in (20, 1e4, count))
    counts = vt.Poisson(link="exp")
    mean, variance = Given(lambda z, y: counts.log_likelihood(side * z, y))(side * p, precision, y)
    assert_same_posterior((side * mean, variance), counts(p, precision, y))


def test_a_narrow_peak_that_is_not_at_y():
    p, precision = (
        torch.tensor([0.0, 5.0], dtype=torch.float64),
        torch.tensor([1e-4], dtype=torch.float64),
    )
    y = torch.full_like(p, 2.0)
    channel = Given(lambda z, y: gaussian(y - 7 * z, 49e-10))
    assert_same_posterior(channel(p, precision, y), vt.AWGN(1e-10)(p, precision, y / 7))


def test_a_likelihood_of_bounded_support():
    p, precision = (
        torch.tensor([-3.0, 1.0004], dtype=torch.float64),
        torch.tensor([0.5], dtype=torch.float64),
    )
    channel = Given(lambda z, y: ((z - y).abs() < 1e-3).to(z).log())
    exact = vt.Quantized([0.999, 1.001], 0)
    assert_same_posterior(channel(p, precision, 1 + 0 * p), exact(p, precision, 1 + 0 * p))


@pytest.mark.parametrize("precision", [1e-8, 1e-3, 1.0, 1e4])
def test_the_built_in_forms_agree_with_the_search(precision):
    p = torch.tensor([-50, -3, 0, 0.5, 20], dtype=torch.float64)
    precision = torch.tensor([precision], dtype=torch.float64)
    channels = [vt.Logistic(0.1), vt.Poisson(5, 1), vt.Poisson(link="exp")]
    for channel, counts in zip(channels, ([-1, 1], [0, 1, 3000], [0, 1, 3000]), strict=True):
        for y in (torch.full_like(p, count) for count in counts):
            assert_same_posterior(
                channel(p, precision, y), Given(channel.log_likelihood)(p, precision, y)
            )


def test_counts_under_a_vague_message_give_a_gamma_posterior():
    mean, variance = vt.Poisson(2)(torch.zeros(1), torch.tensor([1e-8]), torch.tensor([9.0]))
    assert (mean.item(), variance.item()) == pytest.approx(
        stats.gamma(10, scale=0.5).stats(), rel=1e-4
    )


@pytest.mark.parametrize(
    "channel", [vt.Logistic(0.5), vt.Poisson(3, 0.6), vt.Poisson(2, link="exp")], ids=repr
)
def test_gradients_of_the_parameters(channel):
    p, y = torch.tensor([-0.5, 0.2, 1.0], dtype=torch.float64), torch.tensor([0.0, 1.0, 1.0])
    names, values = zip(*channel.to(p.device).named_parameters(), strict=True)

    def moments(precision, *values):
        return torch.func.functional_call(
            channel, dict(zip(names, values, strict=True)), (p, precision, y)
        )

    assert torch.autograd.gradcheck(moments, (p[2:].clone().requires_grad_(), *values))


SHORT = {
    "logistic": (lambda: vt.Logistic(0.5), [-1, 1]),
    "photons": (lambda: vt.Poisson(3, 0.5), [0, 1, 2, 7, 400, 1e5]),
    "spikes": (lambda: vt.Poisson(2, link="exp"), [0, 1, 2, 7, 400, 1e5]),
}


@pytest.mark.parametrize("name", SHORT)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-3), (torch.float64, 1e-5)])
def test_short_forms_match_the_quadrature_far_into_the_tails(name, dtype, tolerance):
    make, counts = SHORT[name]
    precision = torch.logspace(-8, 4, 13, dtype=dtype)[:, None, None]
    sizes = torch.tensor([-30, -8, -3, -1, -0.2, 0, 0.5, 2, 6, 30], dtype=dtype)
    p = torch.cat([sizes * precision.rsqrt(), sizes + 0 * precision], -1)
    p, y = torch.broadcast_tensors(p, torch.tensor(counts, dtype=dtype)[:, None])
    got, log_partition = make().to(dtype).short_form(p, precision, y)
    wanted, true_log = make().by_quadrature(p.double(), precision.double(), y.double())
    rounding = 20 * torch.finfo(dtype).eps * (p.abs() + wanted.mean.abs() + 1)
    for field in ("mean", "step"):
        error = (getattr(got, field) - getattr(wanted, field)).abs()
        assert (error < tolerance * wanted.variance.sqrt() + rounding).all(), field
    assert (got.variance / wanted.variance - 1).abs().max() < 3 * tolerance
    assert (got.shrink - wanted.shrink).abs().max() < 3 * tolerance
    assert ((log_partition - true_log) / (1 + true_log.abs())).abs().max() < 3 * tolerance


@pytest.mark.parametrize("name", SHORT)
def test_a_sharp_message_keeps_its_digits_in_float32(name):
    make, counts = SHORT[name]
    p, y = torch.broadcast_tensors(torch.tensor([0.3, 2.0]), torch.tensor(counts[1:4])[:, None])
    z = p.double().requires_grad_()
    (slope,) = torch.autograd.grad(make().log_likelihood(z, y).sum(), z, create_graph=True)
    got = make().float().update(p, torch.tensor([1e10]), y.float())
    assert array(got.step * 1e10) == pytest.approx(array(slope), rel=2e-3)
    bend = torch.autograd.grad(-slope.sum(), z)[0]
    assert array(got.shrink * 1e10) == pytest.approx(array(bend), rel=2e-3)


def test_a_changed_likelihood_puts_the_short_form_out_of_use():
    class Steeper(vt.Logistic):
        def log_likelihood(self, z, y):
            return super().log_likelihood(3 * z, y)

    inputs = torch.tensor([-1.0, 0.5]), torch.ones(1), torch.ones(2)
    assert_same_posterior(Steeper()(*inputs), vt.Logistic(1 / 3)(*inputs))


@pytest.mark.parametrize("bins", [2, 8, 512])
@pytest.mark.parametrize("noise_var", [0.0, 1e-3])
def test_the_quick_quantized_estimate_matches_the_exact_one(bins, noise_var):
    channel = vt.Quantized(torch.linspace(-2, 2, bins + 1)[1:-1], noise_var)
    precision = torch.logspace(-8, 7, 16)[:, None].requires_grad_()
    z = torch.randn(16, 500)
    p = z + torch.randn_like(z) * (1 + precision.detach()).rsqrt() * torch.linspace(0, 3, 500)
    p, y = p.requires_grad_(), channel.sample(z)
    got = channel.float().estimate(p, precision, y, None)
    wanted = (
        copy.deepcopy(channel).double().estimate(p.double(), precision.double(), y.double(), None)
    )
    informed = wanted.odds[:, 0] > 1e-6
    assert array(got.odds[informed]) == pytest.approx(array(wanted.odds[informed]), rel=2e-3)
    assert ((got.step - wanted.step) * (1 + precision).sqrt()).abs().max() < 5e-3
    gradients = [torch.autograd.grad(each.step[4:12].sum(), p)[0] for each in (got, wanted)]
    assert relative(*gradients) < 1e-2


@pytest.mark.parametrize(
    "channel",
    [vt.Quantized([-1.0, 0, 0.001, 1], 0), vt.Logistic(), vt.Poisson(2, 1), vt.Poisson(link="exp")],
    ids=repr,
)
def test_gradients_are_finite_far_into_the_tails(channel):
    precision = torch.logspace(-8, 8, 9)[:, None].requires_grad_()
    sizes = torch.tensor([-1e3, -40, -11, -9.9, -3, 0, 1e-3, 3, 9.9, 11, 40, 1e3])
    p = torch.cat([sizes / precision.detach().sqrt(), sizes.expand(9, -1)], -1).requires_grad_()
    for value in (-1, 1) if isinstance(channel, vt.Logistic) else range(5):
        got = channel.float().estimate(p, precision, torch.full_like(p, value), None)
        gradients = torch.autograd.grad(got.step.sum() + got.odds.log().sum(), (p, precision))
        assert all(each.isfinite().all() for each in (*got[:3], *gradients)), value
