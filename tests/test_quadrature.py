"""A channel made from a log-likelihood stays right however narrow the likelihood is."""

import pytest
import torch
from helpers import array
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
def test_the_built_in_nodes_agree_with_the_search(precision):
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
