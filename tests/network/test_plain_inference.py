"""The quicker ways of plain inference give what the layers give one by one, and are checked."""

import copy
import itertools

import pytest
import torch
from helpers import Reads, disturb, relative
from model_cases import FITTED_PRIORS, MODELS, as_fit_builds
from torch._dynamo.testing import CompileCounter
from torch.autograd import forward_ad

import vamp_torch as vt


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


def layer_by_layer(net, y, **options):
    """A hook keeps the network from sharing anything, and this start is made for each signal."""
    net = copy.deepcopy(net)
    net.layers[0].prior.register_forward_hook(lambda *_: None)
    return net(y, **options)


@pytest.mark.parametrize("prior", ["sparse", "mixture", "neural"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_one_start_for_all_signals_gives_their_own_values_and_gradients(prior, dtype):
    net, _, y = as_fit_builds(prior)
    net, y = net.to(dtype), y[:6].to(dtype).unflatten(0, (2, 3))
    hooked = copy.deepcopy(net)
    hooked.layers[0].prior.register_forward_hook(lambda *_: None)
    estimates = [each(y) for each in (net, hooked)]
    sum(each.square().sum() for each in estimates).backward()
    gradients = [
        torch.cat([p.grad.flatten() for p in each.parameters() if p.requires_grad])
        for each in (net, hooked)
    ]
    rel = 1e-3 if dtype == torch.float32 else 1e-7
    assert relative(*estimates) < rel and relative(*gradients) < 10 * rel


@torch.no_grad()
def test_signals_with_their_own_priors_or_matrices_do_not_share_a_start():
    A, y = torch.randn(3, 12, 6), torch.randn(2, 3, 12)
    A[1] *= 5
    for prior in vt.Gaussian(torch.randn(2, 1, 1), 2.0), vt.Gaussian(1.0, 2.0):
        net = vt.GLMVAMP(A, prior, vt.Probit(0.1), 1, init="prior")
        assert relative(net(y.sign()), layer_by_layer(net, y.sign())) < 1e-5


@pytest.mark.filterwarnings("ignore::vamp_torch.ConvergenceWarning")
@pytest.mark.parametrize("prior", FITTED_PRIORS)
def test_a_call_reads_the_device_once_though_it_checks_its_verdict(prior):
    net, x, y = as_fit_builds(prior, iterations=4)
    net.fit_error_bars(y, x)
    for call, given in itertools.product((net, net.infer), (y, -y)):
        with Reads() as reads:
            call(given)
        assert reads.count == 1


def test_an_estimate_made_with_no_gradient_is_an_ordinary_tensor():
    net, _, y = as_fit_builds("sparse")
    with torch.no_grad():
        estimate = net(y)
        with forward_ad.dual_level():
            tangent = forward_ad.unpack_dual(net(forward_ad.make_dual(y, y))).tangent
    weight = torch.ones((), requires_grad=True)
    (weight * estimate.add_(1)).sum().backward()
    assert weight.grad == estimate.sum() and tangent.any()
    net(y).sum().backward()  # Nothing that the first call made has stayed in the network.


@pytest.mark.host
@pytest.mark.filterwarnings("ignore::vamp_torch.ConvergenceWarning")
@pytest.mark.parametrize("name", MODELS)
@torch.no_grad()
def test_a_tied_network_compiles_once_whatever_its_parts(name):
    net = vt.GLMVAMP(*MODELS[name](), 3, damping=0.7, init="prior", tied=True).eval()
    y, counter = torch.ones(1, 16, dtype=net.operator.dtype), CompileCounter()
    wanted = net(y)
    net.compile(backend=counter, fullgraph=True)
    assert relative(net(y), wanted) < 1e-3
    assert counter.frame_count == 3  # The start, the layer and the end.


@pytest.mark.host
@pytest.mark.parametrize("prior", ["sparse", "mixture", "neural"])
@torch.no_grad()
def test_the_compiled_pass_is_the_network_and_is_still_checked(prior):
    net, x, y = as_fit_builds(prior, iterations=4)
    net.fit_error_bars(y, x)
    eager, graphs = copy.deepcopy(net), []
    net.compile(backend=lambda graph, _: graphs.append(graph) or graph, fullgraph=True)
    assert relative(net(y), eager(y)) < 1e-4
    assert len(graphs) == 4  # The first layer has a form of its own, for one start.
    with pytest.raises(ValueError, match="±1"):
        net(2 * y)
    with pytest.warns(vt.ConvergenceWarning) as caught:
        net(torch.randn_like(y).sign())
    assert any("predict their own measurements" in str(each.message) for each in caught)
    eager.load_state_dict(disturb(net, 0.01).state_dict())
    assert relative(net(y), eager(y)) < 1e-4


@pytest.mark.host
@pytest.mark.parametrize(
    "options", [{}, {"update": "admm"}, {"products": torch.bfloat16}, {"mask": True}]
)
@torch.no_grad()
def test_the_compiled_pass_runs_algorithm_1_and_other_options(options):
    A, y, options = torch.randn(12, 8), torch.randn(3, 12), dict(options)
    mask = torch.arange(12) > 1 if options.pop("mask", None) else None
    operator = vt.Dense(A, products=options.pop("products", None))
    net = vt.VAMP(operator, vt.BernoulliGaussian(0.5), 0.5, 2, init="prior", tied=True, **options)
    wanted = net(y, mask=mask)
    net.compile(backend="eager", fullgraph=True)
    assert relative(net(y, mask=mask), wanted) < 1e-4


@pytest.mark.host
@torch.no_grad()
def test_networks_of_other_sizes_compile_in_one_process_and_for_any_batch():
    counter = CompileCounter()
    for size in 8, 12:
        x, y = torch.randn(20, size), torch.randn(7, size + 2).sign()
        prior = vt.NeuralPrior((size,), hidden=2, noise_range=(1 / size, size)).set_units(x)
        A, options = torch.randn(size + 2, size), {"init": "prior", "tied": True}
        net = disturb(vt.GLMVAMP(A, prior, vt.Probit(0.1), size // 6, **options), 0.02)
        wanted = net(y)
        net.compile(backend=counter, fullgraph=True, dynamic=True)
        assert relative(net(y), wanted) < 1e-4
        frames = counter.frame_count
        assert relative(net(y[:4]), wanted[:4]) < 1e-4 and counter.frame_count == frames
    with torch.compiler.set_stance("force_eager"):
        assert relative(net(y), wanted) < 1e-4


@torch.no_grad()
def test_a_hook_that_is_added_after_compiling_is_obeyed():
    net, _, y = as_fit_builds("neural")
    eager = copy.deepcopy(net)
    net.compile(backend="eager")
    before = net(y)
    for each in net, eager:
        each.prior.body.register_forward_hook(lambda _, __, output: output + 1)
    assert relative(net(y), eager(y)) < 1e-5 < 1e-2 < relative(net(y), before)


@pytest.mark.filterwarnings("ignore::vamp_torch.ConvergenceWarning")
@pytest.mark.parametrize("update", ["paper", "admm"])
@pytest.mark.parametrize("place", ["prior", "channel", "operator"])
@torch.no_grad()
def test_a_part_that_the_compiler_cannot_trace_is_run_as_it_is(place, update, monkeypatch):
    net, x, y = as_fit_builds("sparse", 3)
    net.layers[0].update = update
    net.fit_error_bars(y, x)
    wanted = net.infer(y)
    for kind, method in {
        "prior": [(vt.BernoulliGaussian, "slab")],
        "channel": [(vt.Probit, "direct_estimate"), (vt.Probit, "update")],
        "operator": [(vt.Dense, "lmmse"), (vt.Dense, "forward")],
    }[place]:
        monkeypatch.setattr(kind, method, torch.compiler.disable(getattr(kind, method)))
    net.compile(backend="eager")
    assert relative(net(y), wanted.mean) < 1e-4 and relative(net.infer(y).fit, wanted.fit) < 1e-4
