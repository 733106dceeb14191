"""Every public call, with the data on another device than the default one.

Fake CUDA tensors have no values, so calls that need values run on the CPU, under a default device
on which nothing can be computed.
"""

import re
import subprocess
import sys

import numpy as np
import pytest
import torch
from denoiser_cases import CASES
from helpers import Watch
from model_cases import MODELS
from torch._subclasses.fake_tensor import FakeTensor, FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from training_helpers import may_be_behind, small_data

import vamp_torch as vt
import vamp_training
from vamp_torch.channels.masking import observed_median
from vamp_torch.io.arrays.tensors import with_products
from vamp_torch.support.floats import full_convolutions
from vamp_training.data.mimo import Link

pytestmark = [pytest.mark.host, pytest.mark.filterwarnings("ignore::vamp_torch.ConvergenceWarning")]


@pytest.fixture
def fake(monkeypatch):
    def copied(tensor, memo):
        return tensor.detach().clone()

    def moved(module, convert, recurse=True):
        for each in module.modules():
            for store in (each._parameters, each._buffers):
                store.update({key: convert(t) for key, t in store.items() if t is not None})
        return module

    # torch can neither copy a fake tensor nor move a module of them.
    monkeypatch.setattr(FakeTensor, "__deepcopy__", copied, raising=False)
    monkeypatch.setattr(torch.nn.Module, "_apply", moved)
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        yield lambda *shape, **options: torch.ones(shape, device="cuda", **options)


@pytest.mark.parametrize("name", CASES)
def test_a_part_that_stays_on_the_cpu_samples_for_data_on_cuda(name, request):
    part = CASES[name].make()
    if isinstance(part, vt.Channel):
        assert part.sample(request.getfixturevalue("fake")(2, 8)).is_cuda


@pytest.mark.parametrize("options", [{}, {"precisions": "entry"}, {"update": "admm"}], ids=str)
def test_the_readmes_example(options, fake):
    A, channel = fake(16, 8), vt.Probit(1e-6, thresholds=torch.ones(16))
    x = fake(2, 8)
    y = channel.sample(x @ A.T)
    net = vt.GLMVAMP(A, vt.BernoulliGaussian(0.1), channel, 2, init="prior", **options)
    results = [
        net(y),
        net(y, A, mask=torch.ones(16, dtype=torch.bool)),
        net.infer(y, tune=True, adaptive=True, tol=1e-3, trace=True).variance,
        vt.HeldOutLoss()(net, y),
        vt.HeldOutLoss().eval()(net, y),
        vt.straight_through_sign(x),
        *(vt.decibels(f(x, x)) for f in (vt.nmse, vt.debiased_nmse, vt.phase_invariant_nmse)),
    ]
    assert all(each.is_cuda for each in results)


def test_operators_follow_their_tensors(fake):
    mask = fake(4, 4, dtype=torch.bool)
    operators = [
        vt.Normalised(fake(8, 16)),
        vt.LearnedMatrix(fake(8, 16)),
        vt.SVDOperator(fake(8, 8), fake(8), fake(16, 8)),
        vt.CircularConvolution(fake(3, 3), mask.shape),
        vt.Dense(fake(8, 16)) @ vt.HaarBasis(16),
    ]
    for operator in operators:
        assert vt.VAMP(operator, vt.L1(1.0), 0.1, 2)(operator(fake(2, 16))).is_cuda


@pytest.mark.parametrize("name", MODELS)
def test_no_tensor_is_made_on_the_default_device(name):
    A, prior, channel = MODELS[name]()
    y, loss = torch.ones(2, 16), vt.HeldOutLoss().eval()
    named = vt.Solver(A, "gaussian", "awgn", intercept=True, iterations=3)
    with torch.device("meta"):
        post = vt.solve(A, y, prior, channel, tune=False, iterations=3)
        assert post.mean.isfinite().all()
        assert named(y).mean.is_cpu
    net = vt.GLMVAMP(A, prior, channel, 2, damping=0.9)
    with torch.device("meta"):
        assert loss(net, y).is_cpu and net.infer(y, adaptive=True, tol=1e-3).mean.is_cpu


def test_convolutions_keep_full_precision_on_cuda(fake):
    class Watching(torch.nn.Module):
        def forward(self, x):
            seen.append(torch.backends.cudnn.conv.fp32_precision)
            with torch.backends.cudnn.flags(enabled=True):  # It raises if the switches disagree.
                pass
            return x

    seen, before = [], torch.backends.cudnn.conv.fp32_precision
    vt.PlugIn(Watching(), (4,))(fake(4), fake(1))
    assert seen == ["ieee"] and torch.backends.cudnn.conv.fp32_precision == before == "tf32"
    with full_convolutions(torch.device("cpu")):
        assert torch.backends.cudnn.allow_tf32


@pytest.mark.parametrize(
    "setting",
    ["pass", "torch.backends.fp32_precision = 'tf32'", "cudnn.rnn.fp32_precision = 'ieee'"],
)
def test_cudnns_switches_are_left_as_they_were_however_they_were_set(setting):
    """In a process of its own, since a switch that has once been set cannot be unset."""
    program = f"""
import torch
from vamp_torch.support.floats import full_convolutions

cudnn, read = torch.backends.cudnn, torch._C._get_cudnn_allow_tf32
{setting}
before = cudnn.conv.fp32_precision, cudnn.rnn.fp32_precision
with full_convolutions(torch.device("cuda")):
    assert cudnn.conv.fp32_precision == "ieee" and not cudnn.allow_tf32
    assert torch._C._get_cudnn_allow_tf32 is read
assert (cudnn.conv.fp32_precision, cudnn.rnn.fp32_precision) == before
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_bfloat16_products_are_summed_in_float32_on_cuda(fake):
    class Watching(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), options=None):
            if "mm" in str(function) and arguments[0].dtype == torch.bfloat16:
                seen.add(matmul.allow_bf16_reduced_precision_reduction)
            return function(*arguments, **options or {})

    seen, matmul = set(), torch.backends.cuda.matmul
    operator = vt.Dense(fake(16, 8), products=torch.bfloat16)
    with Watching():
        operator.current().lmmse(fake(2, 8), fake(2, 16), fake(2, 1))
    assert seen == {False} and matmul.allow_bf16_reduced_precision_reduction


class NoDoubles(TorchDispatchMode):
    """The meta device stands in for Apple's MPS, which has no float64."""

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **options or {})
        is_double = getattr(result, "dtype", None) in (torch.float64, torch.complex128)
        assert not (is_double and result.is_meta), function
        return result


def on_meta(*shape, **options):
    return torch.ones(shape, device="meta", **options)


WITHOUT_DOUBLES = {
    "a network": lambda: vt.GLMVAMP(
        on_meta(8, 4),
        vt.Laplace(on_meta(4)),
        vt.Probit(0.1, thresholds=on_meta(8)),
        2,
        rescale=True,
    )(np.ones(8)),
    "samples": lambda: vt.OutlierNoise(0.1, torch.ones(8), torch.rand(8)).sample(
        vt.Logistic(torch.ones(8)).sample(on_meta(8))
    ),
    "conjugate gradients": lambda: vt.VAMP(
        vt.MatrixFree(torch.neg, torch.neg, (4, 4), steps=2, device="meta"), vt.Gaussian(), 0.1, 2
    )(on_meta(4)),
    "a blur": lambda: vt.CircularConvolution(on_meta(3), 8)(on_meta(8)),
    "the detector": lambda: (
        vt.MIMODetector([1 + 0j, -1], iterations=2)
        .float()
        .to("meta")(on_meta(4, dtype=torch.cfloat), on_meta(4, 2, dtype=torch.cfloat), 0.1)
    ),
    "solve's matrix": lambda: (
        vt.Solver(torch.randn(8, 4).double(), intercept=True, device="meta")
        ._design()
        .operator(on_meta(4))
    ),
}


@pytest.mark.parametrize("name", WITHOUT_DOUBLES)
def test_float32_needs_no_float64_on_its_device(name):
    with NoDoubles():
        assert WITHOUT_DOUBLES[name]().is_meta


@pytest.mark.parametrize("name", ["outliers", "awgn"])
def test_no_operation_that_cuda_refuses_in_deterministic_mode(name):
    class Refusing(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), options=None):
            assert not re.search(r"median\.dim|kthvalue|histc|bincount", str(function))
            return function(*arguments, **options or {})

    A, y, mask = torch.randn(12, 4), torch.randn(2, 12), torch.arange(12) % 3 > 0
    with Refusing():
        vt.solve(A, y, channel=name, intercept=True, mask=mask, iterations=2)
    expected = y.where(mask, torch.nan).nanmedian(-1, keepdim=True).values
    assert torch.equal(observed_median(y, mask), expected)


DRAWING = {
    "PlugIn": lambda g: vt.PlugIn(vt.CNNDenoiser(hidden=2, generator=g), (1, 4, 4), generator=g),
    "Convolutional": lambda g: vt.Convolutional(vt.BernoulliGaussian(0.1), period=2, generator=g),
    "NeuralPrior": lambda g: vt.NeuralPrior((16,), generator=g),
    "StationaryPrior": lambda g: vt.StationaryPrior((8, 8), generator=g),
    "RandomDCT": lambda g: vt.RandomDCT(8, 16, generator=g),
    "sparse_signal": lambda g: vt.sparse_signal((2, 16), 3, generator=g),
}
DRAWING |= {
    f"a sample of {name}": lambda g, case=case: case.make().to("meta").sample((4, 8), g)
    for name, case in CASES.items()
    if isinstance(prior := case.make(), vt.Prior) and prior.provides("sample")
}


@pytest.mark.parametrize("name", DRAWING)
def test_draws_are_made_where_the_generator_is(name):
    class Watching(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), options=None):
            result = function(*arguments, **options or {})
            if (options or {}).get("generator") is not None:
                places.add(result.device.type)
            return result

    places = set()
    with torch.device("meta"), Watching():
        DRAWING[name](torch.Generator().manual_seed(1))
    assert places == {"cpu"}


@pytest.mark.parametrize("damping", [1.0, 0.8])
def test_samples_and_a_verdict_use_no_tensor_of_the_cpu(damping):
    net = vt.GLMVAMP(torch.randn(8, 4), vt.Laplace(1.0), vt.Probit(0.1), 3, damping=damping)
    net.fit_error_bars(torch.randn(9, 8).sign())
    net, y = net.to("meta"), torch.ones(2, 8, device="meta")
    with Watch() as watch:
        net.sample(y, 2, steps=2), net.infer(y), net.infer(y, tol=1e-3)
    assert watch.devices == {"meta"}


def test_rounded_products_stay_on_the_matrixs_device():
    assert with_products(vt.Dense(torch.randn(6, 4)).to("meta"), "bfloat16").s.is_meta


@may_be_behind
def test_fitting_and_its_data_keep_to_the_cpu_under_another_default_device():
    A, x = torch.randn(12, 8) / 3, torch.randn(80, 8).cumsum(-1)
    y, channel, prior = x @ A.T, vt.AWGN(0.01), vt.Gaussian()
    quick = {"effort": 0.003, "iterations": 2, "enable_progress_bar": False, "out": None}
    with torch.device("meta"):
        assert vamp_training.fit(A, x, channel=channel, **quick)(y).isfinite().all()
        assert small_data().training_item(0, 0)["y"].is_cpu
        assert Link(4, 2).draw(2, torch.Generator()).y.is_cpu
        assert vt.state_evolution(A, prior, channel, 1, samples=8).is_cpu


def test_lightning_moves_a_copy_of_a_batchs_operator():
    problem = small_data(fresh_matrix=True)
    batch = problem.batch("train", 0, 2)
    problem.batch = lambda *_, **__: batch
    moved = problem.transfer_batch_to_device(problem.training_item(0, 0), torch.device("meta"), 0)
    assert moved["operator"].s.is_meta and batch.operator.s.is_cpu
