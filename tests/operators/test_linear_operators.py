"""Operators of SciPy and PyLops, sparse matrices, and what the iterative ones cost."""

import pickle

import numpy as np
import pylops
import pytest
import scipy.fft
import torch
from helpers import relative
from scipy.sparse.linalg import LinearOperator

import vamp_torch as vt
from vamp_torch.operators import linear_operators

pytestmark = pytest.mark.host


def flat_only(fault):
    """The first 24 terms of a DCT of 40 entries, by functions that mistake a column."""

    def forward(v):
        if fault == "loud" and v.ndim > 1:
            raise ValueError("It takes flat vectors.")
        return scipy.fft.dct(v, norm="ortho")[:24]

    def adjoint(z):
        return scipy.fft.idct(np.eye(40, 24) @ z, norm="ortho")

    return LinearOperator((24, 40), forward, adjoint, dtype=float), scipy.fft.dct(
        np.eye(40), axis=0, norm="ortho"
    )[:24]


def sampled_fourier():
    operator = pylops.Restriction(
        40, np.arange(0, 40, 2), dtype=complex
    ) @ pylops.signalprocessing.FFT(40)
    return operator, np.fft.fft(np.eye(40), norm="ortho")[::2]


def differences():
    operator = pylops.FirstDerivative((5, 8), kind="forward")
    return operator, np.kron(np.eye(5), np.eye(8, k=1) - np.diag([1] * 7 + [0]))


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize(
    "make", [lambda: flat_only("silent"), lambda: flat_only("loud"), sampled_fourier, differences]
)
def test_an_operator_is_its_matrix(make, is_large, monkeypatch):
    monkeypatch.setattr(linear_operators, "MOST_ENTRIES_FORMED", 0 if is_large else 2**20)
    given, matrix = make()
    operator = vt.VAMP(given, vt.Gaussian(), 0.1).operator
    assert operator.is_iterative == is_large and relative(operator.to_dense(), matrix) < 1e-10
    z = torch.randn(3, len(matrix), dtype=operator.dtype)
    assert relative(operator.adjoint(z), z.numpy() @ matrix.conj()) < 1e-10


def test_an_operator_from_real_to_complex_values_is_refused():
    with pytest.raises(TypeError, match="real and imaginary parts"):
        vt.solve(pylops.signalprocessing.FFT(16, real=True), np.ones(9), channel="awgn")


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_gradients_and_function_transforms_through_a_sparse_matrix(dtype):
    A = torch.randn(12, 9, dtype=dtype) * (torch.rand(12, 9) < 0.5)
    x = torch.randn(4, 9, dtype=dtype)
    sparse = vt.Sparse(A.to_sparse())
    found, wanted = (
        torch.func.vmap(torch.func.grad(lambda x, op=op: op.adjoint(op(x) ** 2).abs().sum()))(x)
        for op in (sparse, vt.Dense(A))
    )
    assert relative(found, wanted) < 1e-4
    net, y = vt.VAMP(sparse, vt.Gaussian(), 0.1, 2), x @ A.T
    assert relative(torch.func.vmap(net)(y), net(y)) < 1e-5
    slope = torch.func.grad(lambda y: net(y).abs().sum())(y)
    net(y.requires_grad_()).abs().sum().backward()
    assert relative(slope, y.grad) < 1e-5


def test_a_sparse_matrix_that_requires_grad_is_refused():
    with pytest.raises(ValueError, match="would not train"):
        vt.VAMP(torch.eye(3).to_sparse().requires_grad_(), vt.Gaussian(), 0.1)


def test_the_spectrum_is_probed_when_it_is_needed_and_as_much():
    gains, products = torch.linspace(0.5, 1, 9000), []

    def forward(x):
        products.append(x[..., 0].numel())
        return gains * x

    A = vt.MatrixFree(forward, gains.mul, (9000, 9000))
    assert sum(products) < 5
    squares, counts = A.with_few_probes().spectrum()
    assert sum(products) < 50
    assert (squares * counts).sum() == pytest.approx(float(gains.square().sum()), rel=1e-3)
    assert len(A.state_dict()["squares"]) == 32 * 40 and sum(products) > 1280
    assert pickle.loads(pickle.dumps(vt.Sparse(torch.eye(3).to_sparse()))).steps == 4


def test_a_real_operator_that_uses_a_real_fft():
    shift = pytest.importorskip("pylops").signalprocessing.Shift(
        32, 2.5, real=True, dtype="float64"
    )
    x = torch.randn(32, dtype=torch.float64, device="cpu")
    assert relative(vt.VAMP(shift, vt.Gaussian(), 0.1).operator(x), shift.matvec(x.numpy())) < 1e-10
