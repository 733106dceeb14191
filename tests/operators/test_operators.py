"""Every operator against its dense matrix, built independently."""

import copy

import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import scipy.ndimage
import scipy.sparse
import torch
from helpers import mean_db, relative
from hypothesis import given, strategies
from operator_cases import OPERATORS

import vamp_torch as vt
from vamp_torch.operators.transforms import DCT, Hadamard

DTYPES = [torch.float32, torch.float64, torch.complex64, torch.complex128]


@pytest.fixture(params=OPERATORS)
def name(request):
    return request.param


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_products_and_lmmse_match_the_dense_matrix(name, dtype):
    operator, A = OPERATORS[name](dtype)
    exact = torch.promote_types(dtype, torch.float64)
    A, rel = torch.as_tensor(A).to(exact), 1e-9 if dtype == exact else 1e-4
    (rows, columns), operator = A.shape, operator.current()
    assert (operator.shape, operator.dtype) == (A.shape, dtype)
    r, p = torch.randn(2, 3, columns, dtype=dtype), torch.randn(2, 3, rows, dtype=dtype)
    assert relative(operator(r), r.to(exact) @ A.T) < rel
    assert relative(operator.adjoint(p), p.to(exact) @ A.conj()) < rel
    assert (
        relative((operator(r).conj() * p).sum(-1), (r.conj() * operator.adjoint(p)).sum(-1)) < rel
    )

    ratio = torch.tensor([[0.05], [1.0], [30.0]], dtype=dtype.to_real()).expand(2, 3, 1)
    x, z = operator.lmmse(r, p, ratio)
    assert relative(operator.regress(r, operator.project(p), ratio).mean, x.mean) < rel
    r, p, ratio = r.to(exact), p.to(exact), ratio.double()
    inverse = torch.linalg.inv(A.mH @ A + ratio[..., None] * torch.eye(columns))
    wanted = (inverse @ (p @ A.conj() + ratio * r)[..., None])[..., 0]
    for got, value in (
        (x.mean, wanted),
        (x.step, wanted - r),
        (z.mean, wanted @ A.T),
        (z.step, wanted @ A.T - p),
    ):
        assert relative(got, value) < rel
    alpha = ratio * inverse.diagonal(dim1=-2, dim2=-1).real.mean(-1, True)
    beta = (A @ inverse @ A.mH).diagonal(dim1=-2, dim2=-1).real.mean(-1, True)
    rel = 0.05 if isinstance(operator, vt.MatrixFree | vt.Sparse) else rel
    assert relative(x.odds, (1 - alpha) / alpha) < rel
    assert relative(z.odds, (1 - beta) / beta) < rel


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
def test_gradients_and_empty_batches(name, dtype):
    net = vt.GLMVAMP(OPERATORS[name](dtype)[0], vt.BernoulliGaussian(0.4), vt.AWGN(0.1), 2)
    rows, columns = net.operator.shape
    assert torch.autograd.gradcheck(
        net, torch.randn(rows, dtype=dtype, requires_grad=True), fast_mode=True
    )
    assert net(torch.zeros(0, rows, dtype=dtype)).shape == (0, columns)


@pytest.mark.parametrize(
    "name", [name for name in OPERATORS if not name.startswith(("func", "free"))]
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64], ids=str)
def test_conversion_and_saving_lose_nothing(name, dtype, tmp_path, device):
    net = vt.VAMP(OPERATORS[name](dtype)[0], vt.Gaussian(), 0.1, 2)
    y = torch.randn(net.operator.shape[0], dtype=dtype)
    for converted in (copy.deepcopy(net).double(), copy.deepcopy(net).to(torch.float64)):
        assert converted(y).dtype == torch.promote_types(dtype, torch.float64)
        assert relative(converted(y), net(y)) < 1e-4
    vt.save(net, tmp_path / "net.pt")
    loaded = vt.load(tmp_path / "net.pt", device)
    assert type(loaded.operator) is type(net.operator)
    assert relative(loaded(y), net(y)) < 1e-6


@given(strategies.integers(1, 70))
def test_dct_matches_scipy(size):
    eye = torch.eye(size, dtype=torch.float64)
    assert relative(DCT(size)(eye), scipy.fft.dct(np.eye(size), norm="ortho")) < 1e-12
    assert relative(DCT(size).adjoint(eye), scipy.fft.idct(np.eye(size), norm="ortho")) < 1e-12


@pytest.mark.parametrize("size", [1, 2, 64, 128, 1024])
def test_hadamard_matches_scipy(size):
    assert relative(Hadamard(size)(torch.eye(size)), scipy.linalg.hadamard(size) / size**0.5) < 1e-6


def test_haar_of_a_flat_image_is_one_coefficient():
    basis = vt.HaarBasis((8, 16))
    assert relative(basis.adjoint(torch.ones(128)), 128**0.5 * torch.eye(128)[0]) < 1e-6
    matrix = vt.HaarBasis((3, 12, 8)).to_dense()
    assert relative(matrix.T @ matrix, torch.eye(288)) < 1e-5


@pytest.mark.parametrize("init", ["paper", "prior"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
@pytest.mark.filterwarnings("ignore::vamp_torch.ConvergenceWarning")
def test_normalised_equals_scaling_the_columns_and_the_prior_by_hand(init, dtype, tmp_path, device):
    A = torch.randn(20, 8, dtype=dtype) * torch.logspace(-2, 1, 8)
    norms, y = A.norm(dim=0), torch.randn(3, 20, dtype=dtype)
    assert relative(vt.Normalised(A).to_dense(), A) < 1e-12
    for network, model in ((vt.VAMP, 0.1), (vt.GLMVAMP, vt.OutlierNoise(0.1, 2, 0.1))):
        by_hand = network(
            A / norms, vt.BernoulliGaussian(0.3, 0.2 * norms, norms**2), model, 4, init=init
        )
        vt.save(
            network(vt.Normalised(A), vt.BernoulliGaussian(0.3, 0.2), model, 4, init=init),
            tmp_path / "net.pt",
        )
        net = vt.load(tmp_path / "net.pt", device)
        assert relative(net(y), by_hand(y) / norms) < 1e-9
        assert relative(net.infer(y).variance, by_hand.infer(y).variance / norms**2) < 1e-9


def test_a_batch_of_matrices_equals_a_loop():
    A, y = vt.random_matrix(20, 8, 5, batch=3, dtype=torch.float64), torch.randn(2, 3, 20).sign()
    model = vt.BernoulliGaussian(0.3), vt.Probit(0.01)
    looped = torch.stack([vt.GLMVAMP(A[i], *model, 5)(y[:, i]) for i in range(3)], 1)
    assert relative(vt.GLMVAMP(A, *model, 5)(y), looped) < 1e-9
    assert relative(vt.Dense(A).to_dense(), A) < 1e-12


@pytest.mark.parametrize(("rows", "condition"), [(1024, 1), (1024, 10), (192, 10)])
def test_conjugate_gradients_are_within_half_a_decibel(rows, condition):
    A, x = vt.random_matrix(rows, 256, condition), vt.sparse_signal((64, 256), 8)
    model = vt.BernoulliGaussian(1 / 32), vt.Probit(1e-6) if rows > 256 else vt.AWGN(1e-5)
    y = model[1].sample(x @ A.T)
    free = vt.MatrixFree(lambda x: x @ A.T, lambda z: z @ A, A.shape)
    exact, iterative = (vt.debiased_nmse(vt.GLMVAMP(each, *model, 12)(y), x) for each in (A, free))
    assert mean_db(exact) < -25
    assert mean_db(iterative) == pytest.approx(mean_db(exact), abs=0.5)


@pytest.mark.host
def test_a_scipy_sparse_matrix_is_wrapped():
    rng = np.random.default_rng(0)
    A = scipy.sparse.random_array(
        (600, 200), density=0.1, rng=rng, data_sampler=rng.standard_normal
    )
    x = vt.sparse_signal((16, 200), 8, dtype=torch.float64)
    model = vt.BernoulliGaussian(0.04), vt.Probit(1e-4)
    y = model[1].sample(x @ torch.tensor(A.toarray()).T)
    nets = [vt.GLMVAMP(each, *model, 12) for each in (A.toarray(), A)]
    assert isinstance(nets[1].operator, vt.Sparse)
    exact, iterative = (mean_db(vt.debiased_nmse(net(y), x)) for net in nets)
    assert iterative == pytest.approx(exact, abs=0.5)


@pytest.mark.parametrize("shape", [(8, 4), (4, 8), (5, 5)])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
def test_the_gradient_of_the_matrix_at_repeated_singular_values(shape, dtype):
    A = vt.random_matrix(*shape, 1, dtype=dtype).requires_grad_()
    y, prior = torch.randn(2, shape[0], dtype=dtype), vt.BernoulliGaussian(0.4)
    signs = vt.Probit(0.1).sample(y)
    one_bit = vt.GLMVAMP(A.detach(), prior, vt.Probit(0.1), 3, init="prior")
    assert torch.autograd.gradcheck(lambda A: one_bit(signs, operator=A), A, fast_mode=True)
    assert torch.autograd.gradcheck(lambda A: vt.VAMP(A, prior, 0.1, 3)(y), A, fast_mode=True)


@pytest.mark.filterwarnings("ignore::vamp_torch.ConvergenceWarning")
def test_a_parameter_trains_with_the_network():
    A = torch.nn.Parameter(vt.random_matrix(48, 16, 1) * torch.logspace(0, -1.5, 16))
    net = vt.GLMVAMP(A, vt.BernoulliGaussian(0.15), vt.Probit(1e-3), 4, init="prior")
    assert [p for p in net.parameters() if p.requires_grad] == [A]
    optimizer, held_out = torch.optim.Adam([A], 0.01), vt.sparse_signal((256, 16), 2)

    def errors(x):
        return vt.debiased_nmse(net(vt.straight_through_sign(x @ A.T)), x)

    before = mean_db(errors(held_out))
    for _ in range(60):
        optimizer.zero_grad()
        errors(vt.sparse_signal((32, 16), 2)).mean().backward()
        optimizer.step()
    assert mean_db(errors(held_out)) < before - 3


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: vt.Dense(torch.zeros(()).expand(2**20, 2**19)), "too large.*RandomDCT"),
        (lambda: vt.RandomHadamard(12, 6), "power of two"),
        (lambda: vt.SVDOperator(torch.randn(6, 3), torch.ones(3), None), "not orthonormal"),
        (lambda: vt.SVDOperator(None, torch.ones(3), torch.eye(3, 5)), "transposed"),
        (
            lambda: vt.MatrixFree(lambda x: x.roll(1, -1), lambda z: z.roll(1, -1), (9, 9)),
            "adjoint",
        ),
        (lambda: vt.MatrixFree(lambda x: x, lambda z: z, (4, 9)), "Check shape"),
        (lambda: vt.Mask(torch.zeros(4)), "keeps no entry"),
        (lambda: vt.RandomDCT(8, 4) @ torch.ones(4, 4), "not orthonormal"),
        (lambda: vt.CircularConvolution(torch.ones(9), 4), "does not fit"),
    ],
)
def test_bad_operators_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("shape", [(400, 150), (20, 60), (3, 20, 30)])
@pytest.mark.parametrize("condition", [3, 250, 9e3, 1e9])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex128])
def test_the_factors_are_exact_at_any_condition_number(shape, condition, dtype):
    exact = torch.complex128 if dtype.is_complex else torch.float64
    A = vt.random_matrix(*shape[-2:], condition, dtype=exact).expand(shape)
    A = A.to(dtype)
    U, s, V = (vt.Dense(A).arguments()[name] for name in "UsV")
    tolerance = 3e-6 if dtype == torch.float32 else 1e-10
    for factor in (U, V):
        assert (factor.mH @ factor - torch.eye(s.shape[-1])).abs().max() < tolerance
    assert relative(U * s.unsqueeze(-2) @ V.mH, A) < tolerance
    assert (s / torch.linalg.svdvals(A.to(exact)) - 1).abs().max() < max(
        tolerance, 1e-14 * condition
    )


@pytest.mark.parametrize("shape", [(512, 128), (128, 256)])
def test_warm_conjugate_gradients_match_the_exact_solve(shape):
    A, calls = vt.random_matrix(*shape, 100), []
    x = vt.sparse_signal((16, shape[1]), 5)
    free = vt.MatrixFree(lambda x: calls.append(1) or x @ A.T, lambda z: z @ A, shape)
    model = vt.BernoulliGaussian(5 / shape[1]), vt.AWGN(1e-5)
    y = model[1].sample(x @ A.T)
    free.prepare()
    for kind, channel in ((vt.GLMVAMP, model[1]), (vt.VAMP, 1e-5)):
        calls.clear()
        errors = [vt.nmse(kind(each, model[0], channel, damping=0.9)(y), x) for each in (free, A)]
        assert vt.decibels(errors[0].mean() / errors[1].mean()).abs() < 0.05
        assert len(calls) <= 100 * 20 + 1
