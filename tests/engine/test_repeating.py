"""On a GPU, a run to a tolerance and a draw of samples replay their steps."""

import pytest
import torch
from helpers import Reads, relative
from model_cases import MODELS, as_fit_builds
from replaying import counted_graphs

import vamp_torch as vt
from vamp_torch.engine import graphs

pytestmark = pytest.mark.filterwarnings("ignore::vamp_torch.ConvergenceWarning")


@pytest.fixture
def both_ways(device, monkeypatch, caplog):
    """A call's result with no graph and with them, and how many it captured."""

    @torch.no_grad()
    def run(call):
        with monkeypatch.context() as patch:
            patch.setattr(graphs, "card_of", lambda _: None)
            wanted = call()
        with monkeypatch.context() as patch, caplog.at_level("INFO", "vamp_torch"):
            counts, found = counted_graphs(device, patch), call()
        assert "not replayed" not in caplog.text
        return wanted, found, counts.captures

    return run


def one_bit(count=8):
    A, x = vt.random_matrix(256, 64, 100), vt.sparse_signal((count, 64), 3)
    return A, (x @ A.T).sign()


def tied(name):
    A, prior, channel = MODELS[name]()
    net = vt.GLMVAMP(A, prior, channel, 12, tied=True, damping=0.7, init="prior")
    z = net.operator(torch.randn(3, net.operator.shape[-1]).to(net.operator.dtype)) / 10
    return net, getattr(channel, "base", channel).sample(z.abs() if name == "counts" else z)


@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_a_tolerance_gives_the_same_answers(name, adaptive, both_ways):
    net, y = tied(name)
    wanted, found, captures = both_ways(lambda: net.infer(y, tol=1e-2, adaptive=adaptive))
    assert captures == 1 or name in ("few bits", "wavelets", "neural") or net.prior.is_convex
    assert relative(found.mean, wanted.mean) < 1e-4 and found.iterations.equal(wanted.iterations)


@pytest.mark.parametrize("channel", ["probit", "awgn", "outliers", "logistic"])
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_solve_tunes_to_the_same_values(channel, mode, both_ways):
    A, y = one_bit()
    if channel in ("awgn", "outliers"):
        y = vt.sparse_signal((8, 64), 3) @ A.T + 0.01 * torch.randn_like(y)
    with mode():
        wanted, found, captures = both_ways(
            lambda: vt.solve(A.double(), y.double(), channel=channel, method="vamp")
        )
    assert captures == 1 or channel == "logistic"
    assert relative(found.mean, wanted.mean) < 1e-6 and found.iterations.equal(wanted.iterations)
    assert all(relative(found.parameters[k], each) < 1e-6 for k, each in wanted.parameters.items())


@pytest.mark.parametrize("kind", ["sparse", "mixture", "neural"])
def test_samples_are_the_same_from_one_seed(kind, both_ways):
    net, _, y = as_fit_builds(kind)
    wanted, found, captures = both_ways(
        lambda: net.sample(y, 2, generator=torch.Generator().manual_seed(0))
    )
    assert captures == 1 and relative(found, wanted) < 1e-3


def test_a_later_run_leaves_a_result_as_it_was(device, monkeypatch):
    counts, (A, y) = counted_graphs(device, monkeypatch), one_bit()
    first = vt.solve(A, y, method="vamp")
    kept = first.mean.clone(), first.messages.r.clone()
    vt.solve(A, -y, method="vamp")
    assert counts.captures == 2 and first.mean.equal(kept[0]) and first.messages.r.equal(kept[1])


def test_a_run_goes_on_after_a_failed_capture(device, monkeypatch):
    def refused(*_):
        raise RuntimeError("out of memory")

    counted_graphs(device, monkeypatch)
    A, y = one_bit()
    wanted = vt.solve(A, y, method="vamp")
    monkeypatch.setattr(graphs.Card, "capture_for_a_run", refused)
    assert relative(vt.solve(A, y, method="vamp").mean, wanted.mean) < 1e-5


def test_a_hook_sees_every_step(both_ways):
    (net, y), calls = tied("one bit"), []
    net.layers[0].register_forward_hook(lambda *_: calls.append(None))
    *_, captures = both_ways(lambda: net.infer(y, tol=1e-9))
    assert captures == 0 and len(calls) == 24


def test_solve_seldom_reads_the_device(device, monkeypatch):
    counted_graphs(device, monkeypatch)
    A, x = vt.random_matrix(2048, 512, 100), vt.sparse_signal((64, 512), 16)
    y = (x @ A.T).sign()
    with Reads() as reads:
        post = vt.solve(A, y)
    assert reads.count <= 40 and vt.decibels(vt.debiased_nmse(post.mean, x).median()) < -35
