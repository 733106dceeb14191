"""What a tied network finds once for all its layers is what each layer would have found."""

import pytest
import torch
from helpers import disturb, relative
from torch._dynamo.testing import CompileCounter

import vamp_torch as vt

PRIORS = {
    "sparse": lambda x: vt.BernoulliGaussian(0.3),
    "mixture": lambda x: vt.LowRankMixture.from_signals(x, 2, 3),
    "neural": lambda x: vt.NeuralPrior((12,), hidden=2).set_units(x),
}


@pytest.fixture(params=PRIORS)
def problem(request):
    A, x = torch.randn(20, 12) / 4, torch.randn(40, 12)
    channel = vt.Probit(0.1, 0.01, thresholds=torch.randn(20))
    options = {"damping": 0.8, "init": "prior", "tied": True, "rescale": True}
    learn = "prior", "channel", "damping", "corrections"
    net = vt.GLMVAMP(A, PRIORS[request.param](x), channel, 2, learn=learn, **options)
    return disturb(net).eval(), channel.sample(x[:5] @ A.T)


def test_values_and_gradients_are_those_of_a_hooked_layer_which_shares_nothing(problem):
    def results(net, y):
        estimate = net(y)
        return estimate, torch.autograd.grad(estimate.sum(), list(net.parameters()))

    shared = results(*problem)
    problem[0].layers[0].register_forward_hook(lambda *_: None)
    torch.testing.assert_close(shared, results(*problem), rtol=1e-3, atol=1e-4)


@torch.no_grad()
def test_a_compiled_layer_sees_new_parameters_without_compiling_again(problem):
    torch.compiler.reset()
    (net, y), counter = problem, CompileCounter()
    before = net(y)
    net.compile(backend=counter, fullgraph=True)
    assert relative(net(y), before) < 1e-4
    frames = counter.frame_count
    net.channel.noise_var = 3.0
    assert relative(net(y), before) > 1e-2
    assert counter.frame_count == frames > 0
