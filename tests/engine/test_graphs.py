"""A compiled network replays its pass. With no GPU, a recording of its operations stands in."""

import copy
import gc
import logging
import threading
import types
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from helpers import Reads, disturb, relative
from model_cases import FITTED_PRIORS, MODELS, as_fit_builds
from replaying import counted_graphs

import vamp_torch as vt
from vamp_torch.engine import graphs
from vamp_torch.support.trees import tensors_in

pytestmark = pytest.mark.filterwarnings("ignore::vamp_torch.ConvergenceWarning")
SCALE = 1.0


@pytest.fixture(autouse=True)
def counts(device, monkeypatch):
    with torch.no_grad():
        yield counted_graphs(device, monkeypatch)


def warm(net, y):
    """A compiled copy that has been called until it replays."""
    fast = copy.deepcopy(net)
    fast.compile()
    fast(y), fast(y)
    return fast


@pytest.fixture
def twins():
    net, x, y = as_fit_builds("sparse", 3)
    net.fit_error_bars(y, x)
    return warm(net, y[:8]), net, y


@pytest.mark.parametrize("prior", FITTED_PRIORS)
def test_replays_give_the_eager_results_and_keep_the_earlier_ones(prior, counts):
    net, x, y = as_fit_builds(prior, 3, in_blocks=prior == "stationary")
    net.fit_error_bars(y, x)
    fast, batches = copy.deepcopy(net), y[:32].split(8)
    fast.compile()
    found = [(fast(y), fast.infer(y, trace=True)) for y in batches]
    assert (counts.captures, counts.replays) == (2, 6)
    for y, results in zip(batches, found, strict=True):
        wanted = net(y), net.infer(y, trace=True)
        torch.testing.assert_close(tensors_in(results), tensors_in(wanted), rtol=1e-3, atol=1e-4)
        assert results[1].advice == wanted[1].advice


@pytest.mark.parametrize("name", MODELS)
def test_every_kind_of_part_is_replayed_with_a_mask_and_a_start(name, counts):
    net = vt.GLMVAMP(*MODELS[name](), 3, init="prior").eval()
    y, start = torch.ones(3, 16), net.infer(torch.ones(3, 16), iterations=1).messages
    fast = warm(net, y)
    for k in range(3):
        options = {"mask": torch.arange(16) > k, "init": start._replace(r=start.r * k)}
        assert relative(fast(y, **options), net(y, **options)) < 1e-4
    assert (counts.captures, counts.replays) == (2, 3)


def test_a_replay_reads_once_and_raises_and_warns_as_the_eager_call_does(twins, counts):
    fast, _, y = twins
    with Reads() as reads:
        fast(y[:8])
    assert reads.count == 1
    with pytest.raises(ValueError, match="y holds 255"):
        fast(255.0 * (y[:8] > 0))
    with pytest.warns(vt.ConvergenceWarning) as caught:
        fast(torch.randn_like(y[:8]).sign())
    assert any("predict their own measurements" in str(each.message) for each in caught)
    fast.prior.raw_var.fill_(torch.nan)
    with pytest.raises(FloatingPointError):
        fast(y[:8])
    assert (counts.captures, counts.replays) == (1, 5)


CHANGES = {
    "in place": lambda net: net.prior.raw_rate.sub_(3.0),
    "its memory": lambda net: setattr(net.prior.raw_var, "data", net.prior.raw_var + 1),
    "assigned": lambda net: net.load_state_dict(
        {k: 1.1 * v for k, v in net.state_dict().items()}, assign=True
    ),
    "switched on": lambda net: setattr(net.channel, "flip_prob", 0.2),
    "a part": lambda net: setattr(net.layers[0], "prior", vt.Laplace(1.0).float()),
    "the operator": lambda net: setattr(net, "operator", vt.Dense(2 * net.operator.to_dense())),
    "a setting": lambda net: setattr(net.layers[0], "update", "admm"),
    "the depth": lambda net: setattr(net.layers, "count", 1),
    "a hook": lambda net: net.prior.register_forward_hook(lambda _, __, out: (out[0] / 2, out[1])),
}


@pytest.mark.parametrize("name", CHANGES)
def test_it_follows_a_change(name, twins):
    fast, net, y = twins
    before = fast(y[:8])
    CHANGES[name](fast), CHANGES[name](net)
    for _ in range(3):
        assert relative(fast(y[:8]), net(y[:8])) < 1e-4
    assert relative(net(y[:8]), before) > 1e-3


def test_it_follows_the_dtype_and_torchs_switches(twins, counts):
    fast, net, y = twins
    torch.set_float32_matmul_precision("high")
    try:
        fast(y[:8])
    finally:
        torch.set_float32_matmul_precision("highest")
    assert counts.replays == 1
    fast.double(), net.double()
    for _ in range(3):
        assert relative(fast(y[:8]), net(y[:8])) < 1e-10


def test_it_follows_what_a_users_code_reads(counts, monkeypatch):
    gain = 1.0

    class Scaled(vt.Gaussian):
        factor = 1.0

        def forward(self, r, precision):
            mean, variance = super().forward(r, precision)
            return mean * SCALE * gain * self.factor * self.config.gains[0], variance

    prior, y = Scaled(), torch.randn(2, 6)
    prior.config = types.SimpleNamespace(gains=[1.0])
    net = vt.VAMP(torch.randn(6, 4), prior, 0.1, 2, tied=True)
    fast = warm(net, y)

    def check():
        assert all(relative(fast(y), net(y)) < 1e-5 for _ in range(3))

    monkeypatch.setitem(globals(), "SCALE", 0.9)
    check()
    gain = 0.9
    check()
    Scaled.factor = 0.9
    check()
    fast.prior.config.gains[0] = net.prior.config.gains[0] = 0.9
    check()
    assert counts.captures == 5


def test_hooks_fire_at_every_call_until_they_are_removed(twins, counts):
    (fast, _, y), seen = twins, []
    for register in (
        fast.layers[0].register_forward_hook,
        torch.nn.modules.module.register_module_forward_hook,
    ):
        with register(lambda module, *_: seen.append(module)):
            for _ in range(3):
                seen.clear()
                fast(y[:8])
                assert sum(isinstance(each, vt.GLMVAMPLayer) for each in seen) >= 2
    fast(y[:8]), fast(y[:8])
    assert counts.captures == 2


def test_a_pass_that_reads_the_device_is_run_and_the_log_says_why(counts, caplog):
    class Reading(vt.Gaussian):
        def forward(self, r, precision):
            return super().forward(r.sign() if r.sum() > 0 else r, precision)

    net, ys = vt.VAMP(torch.randn(6, 4), Reading(), 0.1, 2), torch.randn(6, 6)
    with caplog.at_level(logging.INFO, "vamp_torch"), torch.inference_mode():
        fast = warm(net, ys[0])
    assert all(relative(fast(y), net(y)) < 1e-5 for y in ys)
    assert counts.captures == 0 and "_local_scalar_dense" in caplog.text


def test_a_failed_capture_falls_back_and_leaves_the_device_usable(counts, monkeypatch):
    class Reading(vt.Gaussian):
        def forward(self, r, precision):
            if r.is_cuda:
                r.sum().item()
            elif counts.captures == 1 and not failed:
                failed.append(True)
                raise RuntimeError("operation not permitted when stream is capturing")
            return super().forward(r, precision)

    failed = []
    monkeypatch.setattr(graphs, "obstacle_in", lambda *_: None)
    net, y = vt.VAMP(torch.randn(6, 4), Reading(), 0.1, 2), torch.randn(6)
    fast = warm(net, y)
    assert (counts.captures, counts.replays) == (1, 0)
    y = torch.randn(6)
    assert relative(fast(y), net(y)) < 1e-5
    net.layers[0].prior = net.layers[1].prior = net.prior = vt.Gaussian().float()
    assert relative(warm(net, y)(y), net(y)) < 1e-5 and counts.replays == 2


def test_gradients_pass_through_any_number_of_calls(twins, counts):
    fast, net, y = twins
    for _ in range(3):
        with torch.enable_grad():
            found, wanted = (
                torch.autograd.grad(f(y[:8]).square().sum() + f(y[8:16]).sum(), f.raw_corrections)
                for f in (fast, net)
            )
        assert relative(*found, *wanted) < 1e-4
    assert counts.replays == 1


def test_a_frozen_network_replays_without_no_grad_until_it_thaws(twins, counts):
    fast, _, y = twins
    with torch.enable_grad():
        fast.requires_grad_(False)
        assert not any(fast(y[:8]).requires_grad for _ in range(3)) and counts.captures == 2
        assert fast(y[:8].clone().requires_grad_()).requires_grad
        assert fast.requires_grad_()(y[:8]).requires_grad


def test_a_graph_of_inference_mode_serves_outside_it(counts):
    net, _, y = as_fit_builds("sparse")
    with torch.inference_mode():
        fast = warm(net, y[:4])
    assert relative(fast(y[4:8]).add_(0), net(y[4:8])) < 1e-5 and counts.replays == 2


def test_many_batch_sizes_keep_few_graphs_and_one_call_makes_none(twins, counts):
    fast, net, y = twins
    for size in range(9, 15):
        fast(y[:size])
    assert counts.captures == 1
    for size in range(15, 40):
        fast(y[:size])
        assert relative(fast(y[:size]), net(y[:size])) < 1e-4
    assert len(graphs.card_of(y.device).networks[fast].calls) == graphs._MOST_CALLS


def test_graphs_go_with_their_network_and_are_not_copied(counts):
    net, _, y = as_fit_builds("sparse")
    fast, card = warm(net, y), graphs.card_of(y.device)
    other = disturb(copy.deepcopy(fast))
    assert relative(other(y), fast(y)) > 1e-2 and other not in card.networks
    (entry,) = card.networks[fast].calls.values()
    held = weakref.ref(entry.inputs[0])
    gc.disable()
    try:
        del fast, entry
        assert held() is None
    finally:
        gc.enable()


def test_threads_on_streams_of_their_own_get_their_own_results(twins, device):
    fast, net, y = twins
    batches, together = y[:56].split(14), threading.Barrier(4)
    wanted = [net(each) for each in batches]

    @torch.no_grad()
    def work(y):
        together.wait()
        with torch.cuda.stream(torch.cuda.Stream() if y.is_cuda else None):
            return [fast(y) for _ in range(10)]

    with ThreadPoolExecutor(4) as pool:
        for results, own in zip(pool.map(work, batches), wanted, strict=True):
            assert all(relative(each, own) < 1e-4 for each in results)
