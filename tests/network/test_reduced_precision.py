"""Products in bfloat16 where they are asked for, and full precision where TF32 would break it."""

import copy
import pickle

import pandas as pd
import pytest
import torch
from helpers import TRACES_VIEWS, relative
from torch.autograd import forward_ad
from torch.utils._python_dispatch import TorchDispatchMode

import vamp_torch as vt
from vamp_cli.experiments import paper
from vamp_cli.main import main
from vamp_torch.operators import cholesky
from vamp_torch.support import cpu
from vamp_training.data.mimo import qam

pytestmark = pytest.mark.host
BFLOAT16 = torch.bfloat16
PRODUCTS = {"mm", "bmm", "addmm", "baddbmm", "mv"}


class Products(TorchDispatchMode):
    """Records the dtype of each product, and rounds single-precision operands as TF32 does."""

    def __init__(self, rounds=False):
        super().__init__()
        self.rounds, self.dtypes = rounds, []

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        if function.overloadpacket.__name__ in PRODUCTS:
            self.dtypes.append(arguments[-1].dtype)
            arguments = tuple(map(to_tf32, arguments)) if self.rounds else arguments
        return function(*arguments, **options or {})


def to_tf32(values):
    if values.dtype not in (torch.float32, torch.complex64):
        return values
    bits = values.resolve_conj().clone(memory_format=torch.contiguous_format).view(torch.int32)
    return ((bits + 0x1000) & ~0x1FFF).view(values.dtype)


@pytest.fixture
def tf32():
    settings = torch.backends.cuda.matmul
    before, settings.fp32_precision = settings.fp32_precision, "tf32"
    yield Products(rounds=True)
    settings.fp32_precision = before


def median_db(errors):
    return float(vt.decibels(errors.detach().median()))


def test_the_papers_problem_loses_little_in_bfloat16():
    operator, x, y = paper.draw(30, 64, torch.Generator().manual_seed(0))
    rounded = vt.Dense(operator.to_dense(), products=BFLOAT16)
    full, quick = (vt.GLMVAMP(each, *paper.model(), damping=0.9) for each in (operator, rounded))
    with Products() as seen:
        estimate = quick(y)
    assert (
        seen.dtypes.count(BFLOAT16) == 80 * cpu._has_bfloat16() and estimate.dtype == torch.float32
    )
    loss = vt.decibels(vt.debiased_nmse(estimate, x) / vt.debiased_nmse(full(y), x))
    assert loss.abs().max() > 0 and loss.mean() < 0.3
    assert relative(rounded(x), operator(x)) < 1e-5


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64])
@pytest.mark.parametrize("shape", [(128, 256), (256, 64)])
@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_noise_far_below_the_rounding_does_no_harm(dtype, shape, scale):
    A = vt.random_matrix(*shape, 30, dtype=dtype)
    x = scale * vt.sparse_signal((8, shape[1]), 6, dtype=dtype)
    operator, prior = vt.Dense(A, products=BFLOAT16), vt.BernoulliGaussian(0.05, var=scale**2)
    noise = 1e-10 * scale**2
    for net in (vt.VAMP(operator, prior, noise), vt.GLMVAMP(operator, prior, vt.AWGN(noise))):
        assert -70 < median_db(vt.nmse(net(x @ A.T), x)) < -40


def test_solve_and_the_command_take_bfloat16(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    A, x = vt.random_matrix(128, 256), vt.sparse_signal((4, 256), 8)
    y = vt.AWGN(1e-10).sample(x @ A.T)
    post = vt.solve(vt.Dense(A, products=BFLOAT16), y, channel="awgn")
    assert post.reliable.all() and -70 < median_db(vt.nmse(post.mean, x)) < -45
    torch.save({"A": A, "y": y}, "data.pt")
    vt.save(vt.VAMP(A, vt.BernoulliGaussian(0.03), 1e-10), "net.pt")
    for model in ("--matrix data.pt:A --channel awgn", "--model net.pt"):
        line = (
            f"recover {model} --measurements data.pt:y --out x.pt --overwrite --products bfloat16"
        )
        assert main(line.split()) == 0
        assert -70 < median_db(vt.nmse(torch.load("x.pt"), x)) < -45


def small(products):
    torch.manual_seed(0)
    A, x = vt.random_matrix(128, 32), vt.sparse_signal((64, 32), 3)
    operator, channel = vt.Dense(A, products=products), vt.Probit(1e-3)
    net = vt.GLMVAMP(operator, vt.BernoulliGaussian(0.2), channel, 3, learn=True, init="prior")
    return net, x, channel.sample(x @ A.T)


def test_gradients_in_bfloat16_point_the_same_way():
    def gradient(net, x, y):
        slopes = torch.autograd.grad(vt.debiased_nmse(net(y), x).mean(), list(net.parameters()))
        return torch.stack(slopes)

    assert torch.cosine_similarity(gradient(*small(None)), gradient(*small(BFLOAT16)), 0) > 0.98


def test_a_rounded_network_is_one_like_any(tmp_path, monkeypatch):
    net, _, y = small(BFLOAT16)
    expected = net(y)
    vt.save(net, tmp_path / "net.pt")
    other = small(BFLOAT16)[0]
    other.operator = vt.Dense(torch.randn(128, 32), products=BFLOAT16)
    other.load_state_dict(net.state_dict())
    for same in (
        other,
        vt.load(tmp_path / "net.pt"),
        pickle.loads(pickle.dumps(net)),
        copy.deepcopy(net).double().float(),
        torch.compile(net, backend="eager", fullgraph=TRACES_VIEWS),
        torch.export.export(net, (y,)).module(),
        torch.func.vmap(net),
    ):
        assert relative(same(y), expected) < 0.02
    assert 1e-4 < relative(small(None)[0](y), expected) < 0.03
    monkeypatch.setattr(cpu, "_has_bfloat16", lambda: False)
    with Products() as seen:
        assert relative(net(y), expected) < 0.02
    assert BFLOAT16 not in seen.dtypes


def test_other_precisions_of_products_are_refused():
    with pytest.raises(ValueError, match="must be torch.bfloat16"):
        vt.Dense(torch.eye(2), products=torch.float16)


def test_onednn_gives_the_product_and_its_derivatives(monkeypatch):
    monkeypatch.setattr(cpu, "_PREFERS_ONEDNN", cpu._HAS_ONEDNN)
    rows, matrix = torch.randn(2, 64, 256, requires_grad=True), torch.randn(300, 256).T
    weights, product = torch.randn(2, 64, 300), cpu.times(rows, matrix)
    assert "OneDNN" in product.grad_fn.name() or not cpu._HAS_ONEDNN
    assert relative(product, rows.double() @ matrix.double()) < 1e-6
    assert relative(torch.autograd.grad(product, rows, weights)[0], weights @ matrix.T) < 1e-6
    with forward_ad.dual_level():
        dual = cpu.times(forward_ad.make_dual(rows, rows.flip(0)), matrix)
        assert relative(forward_ad.unpack_dual(dual).tangent, product.flip(0)) < 1e-6
    assert relative(torch.func.vmap(cpu.times, (0, None))(rows, matrix), product) < 1e-6
    assert cpu.times(rows.detach(), matrix.requires_grad_()).requires_grad
    with torch.no_grad():
        compiled = torch.compile(cpu.times, backend="aot_eager", fullgraph=True)
        assert relative(compiled(rows, matrix), product) < 1e-6


@pytest.mark.host
@torch.no_grad()
def test_the_compiled_silu_is_torchs():
    x = torch.tensor([-1e4, -100, -3, 0, 0.1, 5, 1e4])
    compiled = torch.compile(cpu.silu_of, backend="eager", fullgraph=True)
    torch.testing.assert_close(compiled(x.clone()), torch.nn.functional.silu(x))


@pytest.mark.parametrize("shape", [(40, 80), (120, 40)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_entry_precisions_under_tf32(shape, dtype, tf32):
    A = vt.random_matrix(*shape, 1000, dtype=dtype)
    x = vt.sparse_signal((4, shape[1]), 3, dtype=dtype)
    y, parts = vt.AWGN(1e-7).sample(x @ A.T), (vt.BernoulliGaussian(0.05), vt.AWGN(1e-7))
    net = vt.GLMVAMP(A, *parts, 25, precisions="entry", damping=0.5, init="prior")
    with tf32:
        estimate = net(y)
    assert estimate.dtype == dtype and median_db(vt.nmse(estimate, x)) < -50


@pytest.mark.parametrize("receiver", [None, vt.Quantized(torch.arange(-8.0, 8.1, 0.25), 1e-4)])
def test_the_detector_under_tf32(receiver, tf32):
    points, h = qam(6), torch.randn(50, 8, 8, dtype=torch.cfloat)
    z = (h @ points[torch.randint(64, (50, 8, 1))])[..., 0]
    y, detector = (receiver or vt.AWGN(0.01)).sample(z), vt.MIMODetector(points, receiver, 4)
    with tf32:
        llrs = detector(y, h, 0.01)
    assert set(tf32.dtypes) <= {torch.float64, torch.complex128}
    assert relative(llrs, detector.double()(y, h, 0.01)) < 0.01


def test_a_whole_graph_compiles_under_tf32(tf32):
    net = vt.VAMP(torch.randn(6, 4), vt.Gaussian(), 0.1, 1, precisions="entry")
    y = torch.randn(6)
    assert relative(torch.compile(net, backend="eager", fullgraph=True)(y), net(y)) < 1e-6


@pytest.mark.parametrize("options", [{"precisions": "entry"}, {"checkpoint": True}], ids=str)
def test_func_grad_where_the_backward_pass_would_recompute(options, monkeypatch):
    monkeypatch.setattr(cholesky, "_ENTRIES_IN_A_CHUNK", 64)
    net = vt.GLMVAMP(torch.randn(8, 4), vt.BernoulliGaussian(0.3), vt.AWGN(0.1), 2, **options)
    y = torch.randn(5, 8, requires_grad=True)
    (expected,) = torch.autograd.grad(net(y).sum(), y)
    assert relative(torch.func.grad(lambda y: net(y).sum())(y), expected) < 1e-5


def test_only_a_dense_hands_its_products_to_solve():
    A, x = torch.randn(30, 10), vt.sparse_signal(10, 2)
    free = vt.MatrixFree(lambda x: x @ A.T, lambda z: z @ A, A.shape)
    frame = pd.DataFrame(A.numpy()).rename(columns={0: "products"})
    for given in (vt.Sparse(A.to_sparse()), free, frame):
        assert relative(vt.solve(given, A @ x, channel="awgn").mean, x) < 1e-3
