"""A user's part gets every feature that a built-in has, or an error that names what it lacks."""

import math

import pytest
import torch
from helpers import mean_db, relative
from sklearn.linear_model import Lasso
from torch import nn

import vamp_torch as vt


class Normal(vt.Prior):
    var = vt.natural("var", "positive")

    def __init__(self, var):
        super().__init__()
        self.var = var

    def forward(self, r, precision):
        variance = self.var / (1 + precision * self.var)
        return variance * precision * r, variance

    def log_partition(self, r, precision):
        total = self.var + 1 / precision
        return -0.5 * (r * r / total + torch.log(2 * math.pi * total))

    def sample(self, shape, generator=None, dtype=None):
        return self.var.detach().sqrt() * torch.randn(shape, generator=generator, dtype=dtype)


class Soft(vt.Prior):
    def forward(self, r, precision):
        passed = r.abs() > 5 / precision
        return (r - 5 / precision * r.sign()) * passed, passed / precision


class Additive(vt.Channel):
    def forward(self, p, precision, y):
        return (precision * p + y) / (precision + 1), 1 / (precision + 1)


@pytest.fixture
def problem():
    A = vt.random_matrix(60, 40, 30, dtype=torch.float64)
    x = 3 * torch.randn(3, 40, dtype=torch.float64)
    return A, x, vt.AWGN(1e-2).sample(x @ A.T)


@pytest.mark.parametrize(
    ("base", "arguments", "method"),
    [
        (vt.Prior, (), "forward"),
        (vt.Channel, (), "forward"),
        (vt.LikelihoodChannel, (), "log_likelihood"),
        (vt.Operator, ((2, 2),), "adjoint"),
    ],
)
def test_required_methods_are_abstract(base, arguments, method):
    with pytest.raises(TypeError, match=f"abstract.*{method}"):
        type("Empty", (base,), {})(*arguments)


def test_natural_parameters_tuning_the_prior_start_and_state_evolution(problem):
    A, _, y = problem
    with pytest.raises(ValueError, match="Normal: var must be positive"):
        Normal(-1)
    own, ours = (
        vt.VAMP(A, prior, 1e-2, 30, init="prior").infer(y, tune="prior.var")
        for prior in (Normal(0.1), vt.Gaussian(var=0.1))
    )
    assert relative(own.mean, ours.mean) < 1e-8
    assert relative(own.parameters["prior.var"], ours.parameters["prior.var"]) < 1e-8
    assert own.parameters["prior.var"].min() > 4
    predicted = [
        vt.state_evolution(A, prior, vt.AWGN(0.01), 3, samples=400)
        for prior in (Normal(2), vt.Gaussian(var=2))
    ]
    assert relative(*predicted) < 1e-6


@pytest.mark.host
def test_declaring_convexity_brings_the_convex_solver():
    A = (torch.randn(30, 1) * 3 + torch.randn(30, 60) + 3).double() * torch.logspace(-2, 2, 60)
    y = A[:, 30:33].sum(-1) + torch.randn(30)
    prior, channel = Soft(), Additive()
    prior.is_map = prior.is_convex = channel.is_convex = True
    post = vt.GLMVAMP(A, prior, channel, 1).infer(y, adaptive=True, tol=1e-9, iterations=2000)
    lasso = Lasso(5 / 30, fit_intercept=False, tol=1e-14, max_iter=10**6).fit(A, y)
    assert relative(post.mean, lasso.coef_) < 1e-4


def test_a_threshold_starts_from_the_prior_once_it_has_moments():
    class WithMoments(Soft):
        def moments(self, like):
            return torch.zeros_like(like), torch.full_like(like, 2 / 25)

    A, x = vt.random_matrix(400, 100), vt.sparse_signal((4, 100), 5)
    y, options = vt.Probit(1e-4).sample(x @ A.T), {"damping": 0.8, "init": "prior"}
    estimate = vt.GLMVAMP(A, WithMoments(), vt.Probit(1e-4), **options)(y)
    assert relative(estimate, vt.GLMVAMP(A, vt.L1(5), vt.Probit(1e-4), **options)(y)) < 1e-3
    assert mean_db(vt.debiased_nmse(estimate, x)) < -12


class TwoProducts(vt.Operator):
    forward = adjoint = staticmethod(torch.clone)


@pytest.mark.parametrize(
    ("action", "method"),
    [
        (lambda A, y: vt.VAMP(A, Soft(), 1.0, init="prior"), "moments"),
        (lambda A, y: vt.VAMP(A, Soft(), 1.0)(y, init="spectral"), "moments"),
        (lambda A, y: vt.VAMP(A, Soft(), 1.0).infer(y, tune="prior"), "log_partition"),
        (lambda A, y: vt.GLMVAMP(A, Soft(), Additive()).infer(y, tune=True), "log_partition"),
        (lambda A, y: vt.state_evolution(A, Soft(), vt.AWGN(1)), "sample"),
        (lambda A, y: vt.state_evolution(A, Normal(1), Additive()), "sample"),
        (lambda A, y: vt.check_part(Additive()), "sample"),
        (lambda A, y: vt.VAMP(TwoProducts((60, 60), y.dtype), Soft(), 1.0)(y), "correction"),
    ],
)
def test_the_error_names_the_missing_method(action, method, problem):
    with pytest.raises(ValueError, match=rf"{method}\("):
        action(problem[0], problem[2])


def test_a_parameter_that_tuning_cannot_reach_is_named(problem):
    A, _, y = problem
    prior = Normal(1)
    prior.shift = nn.Parameter(torch.zeros(()))
    with pytest.warns(UserWarning, match=r"Normal does not declare shift with natural\(\)"):
        vt.VAMP(A, prior, 1e-2, 2).infer(y, tune=True)


def test_a_prior_that_takes_one_precision_is_not_given_more(problem):
    prior = Normal(1)
    prior.takes_entry_precisions = False
    with pytest.raises(ValueError, match="Normal takes one precision"):
        vt.VAMP(vt.Normalised(problem[0]), prior, 1e-2)


def test_a_lone_mean_is_not_unpacked_as_two_outputs(problem):
    class MeanOnly(vt.Prior):
        def forward(self, r, precision):
            return r / 2

    with pytest.raises(TypeError, match="MeanOnly.forward must return two tensors"):
        vt.VAMP(problem[0], MeanOnly(), 1e-2)(problem[2][:2])


def test_forward_from_a_mixin_or_an_instance_is_used(problem):
    class Shifted:
        def forward(self, r, precision):
            mean, variance = super().forward(r - 1, precision)
            return mean + 1, variance

    A, _, y = problem
    expected = vt.VAMP(A, vt.Gaussian(1), 0.1, 3)(y)
    moved = type("Moved", (Shifted, vt.Gaussian), {})()
    assert relative(vt.VAMP(A, moved, 0.1, 3)(y), expected) < 1e-6
    net = vt.VAMP(A, vt.Gaussian(), 0.1, 3, tied=True)
    net.prior.forward = moved.forward
    assert relative(net(y), expected) < 1e-6


@pytest.mark.parametrize(
    ("kind", "arguments"),
    [(vt.Probit, (0.1,)), (vt.Quantized, ([0.0, 1.0], 0.1)), (vt.AWGN, (0.1,))],
)
def test_a_changed_update_reaches_the_layer(kind, arguments):
    class Deaf(kind):
        def update(self, p, precision, y):
            return super().update(p, precision, torch.ones_like(y))

    A, plain = torch.randn(30, 5), kind(*arguments)
    y = plain.sample(A @ torch.randn(5))
    expected = vt.GLMVAMP(A, vt.Gaussian(), plain, 3, init="prior")(torch.ones(30))
    assert (
        relative(vt.GLMVAMP(A, vt.Gaussian(), Deaf(*arguments), 3, init="prior")(y), expected)
        < 1e-3
    )


def test_a_wrapper_provides_only_what_it_can_do():
    assert vt.Probit(0.1).provides("on_parts")
    assert not vt.Calibrated(vt.Probit(0.1), 4).provides("on_parts")
    assert vt.Calibrated(vt.Probit(0.1), 4).provides("sample")
    assert not vt.Calibrated(Additive(), 4).provides("sample")


@pytest.mark.filterwarnings("ignore::vamp_torch.ConvergenceWarning")
def test_a_prior_that_needs_cautious_steps_gets_admm(problem):
    prior = type("Rough", (Normal,), {"needs_cautious_steps": True})(9.0)
    assert vt.solve(problem[0], problem[2][0], prior, vt.AWGN(1e-2)).method == "admm"


class Pooled(vt.Channel):
    """Takes its noise variance from the observed entries, whose alphabet does not hold 1."""

    def forward(self, p, precision, y):
        noise_var = (y * y * self.mask).sum(-1, keepdim=True) / 1000
        share = 1 / (1 + precision * noise_var)
        return p + share * (y - p), noise_var * share

    def check(self, y):
        assert (y > 1).all()


@pytest.mark.parametrize(
    "make",
    [
        lambda mask: Pooled(mask=mask),
        lambda mask: vt.UnknownNoise(vt.AWGN(0, mask=mask), 1e-3, 10),
        lambda mask: vt.OutlierNoise(0.1, 3, 0.1, mask=mask),
    ],
)
@pytest.mark.filterwarnings("ignore::vamp_torch.ConvergenceWarning")
def test_a_mask_for_the_call_equals_the_channels_own(make, problem):
    A, _, y = problem
    mask = torch.arange(60) % 3 > 0
    y = (y.abs() + 2).where(mask, math.nan)
    tune = isinstance(make(None), vt.OutlierNoise)
    given = vt.GLMVAMP(A, vt.Gaussian(), make(None), 4).infer(y, mask=mask, tune=tune)
    own = vt.GLMVAMP(A, vt.Gaussian(), make(mask), 4).infer(y, tune=tune)
    for name in ("mean", "z_mean", "z_variance"):
        assert relative(getattr(given, name), getattr(own, name)) < 1e-12


def test_log_partition_takes_any_alphabet_and_a_mask():
    p, precision, mask = torch.randn(4), torch.ones(1), torch.tensor([1, 1, 0, 1]) > 0
    bits = torch.tensor([0, 1, math.nan, 0])
    expected = torch.special.log_ndtr((2 * bits - 1) * p / 1.5**0.5).where(mask, 0)
    assert relative(vt.Probit(0.5, mask=mask).log_partition(p, precision, bits), expected) < 1e-5
