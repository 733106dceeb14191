"""Every operator, each beside its dense matrix as built independently."""

import itertools

import numpy as np
import scipy.fft
import scipy.ndimage
import torch
from helpers import array, relative

import vamp_torch as vt

MASK = np.random.default_rng(0).random((4, 6)) < 0.5
KERNEL = np.random.default_rng(1).normal(size=(3, 2))


def columns_of(function, shape):
    basis = np.eye(np.prod(shape))
    return np.stack([np.ravel(function(unit.reshape(shape))) for unit in basis], 1)


def dense(rows, columns, rank=None):
    def make(dtype):
        A = torch.randn(rows, rank or columns, dtype=dtype)
        A = A @ torch.randn(rank, columns, dtype=dtype) if rank else A
        return vt.Dense(A), A

    return make


def from_factors(as_functions):
    def make(dtype):
        A = torch.randn(9, 6, dtype=dtype)
        U, s, Vh = torch.linalg.svd(A, full_matrices=False)
        left = (lambda c: c @ U.T, lambda z: z @ U.conj()) if as_functions else U
        return vt.SVDOperator(left, s, Vh.mH, A.shape), A

    return make


def randomized(kind, rows, columns, condition=None):
    def make(dtype):
        s = vt.geometric_spectrum(rows, columns, condition or 1)
        operator = kind(rows, columns, singular_values=condition and s, dtype=dtype)
        assert relative(torch.linalg.svdvals(operator.to_dense()), s) < 1e-5
        return operator, operator.to_dense()

    return make


def fourier(dtype):
    def sample(x):
        values = np.fft.fft2(x, norm="ortho")[MASK]
        return values if dtype.is_complex else values.view(np.float64)

    return vt.MaskedFourier(torch.as_tensor(MASK), dtype=dtype), columns_of(sample, MASK.shape)


def convolution(dtype):
    kernel = KERNEL + 1j * KERNEL[::-1] if dtype.is_complex else KERNEL
    matrix = columns_of(lambda x: scipy.ndimage.convolve(x, kernel, mode="wrap"), (5, 4))
    return vt.CircularConvolution(torch.as_tensor(kernel), (5, 4), dtype=dtype), matrix


def with_dct(dtype):
    A = torch.randn(10, 12, dtype=dtype)
    synthesis = columns_of(lambda c: scipy.fft.idctn(c, norm="ortho"), (3, 4))
    return vt.Dense(A) @ vt.DCTBasis((3, 4), dtype=dtype), array(A) @ synthesis


def with_haar(dtype):
    root = 2**0.5
    haar = np.array([[1, 1, 1, 1], [1, 1, -1, -1], [root, -root, 0, 0], [0, 0, root, -root]]) / 2
    return vt.Mask(torch.tensor([1, 0, 1, 1]), dtype=dtype) @ vt.HaarBasis(4, dtype=dtype), haar.T[
        [0, 2, 3]
    ]


def with_matrix(dtype):
    basis, operator = vt.random_matrix(8, 8, dtype=dtype), vt.RandomHadamard(16, 8, dtype=dtype)
    return operator @ basis, operator.to_dense() @ basis


def matrix_free(rows, columns):
    def make(dtype):
        A = vt.random_matrix(rows, columns, 3, dtype=dtype)
        products = lambda x: x @ A.T, lambda z: z @ A.conj()
        return vt.MatrixFree(*products, A.shape, dtype=dtype, steps=30, probes=512), A

    return make


def sparse(dtype):
    A = torch.randn(20, 8, dtype=dtype) * (torch.rand(20, 8) < 0.5)
    return vt.Sparse(A.to_sparse(), steps=30, probes=4096), A


def learned(dtype):
    A = torch.randn(5, 8, dtype=dtype)
    return vt.LearnedMatrix(A), A


def blocks(rows, shape, block):
    def make(dtype):
        A = torch.randn(rows, np.prod(block), dtype=dtype)
        sizes = (1,) * (len(shape) - len(block)) + block
        corners = list(itertools.product(*map(range, [0] * len(shape), shape, sizes)))

        def measure(x):
            cuts = (tuple(slice(a, a + n) for a, n in zip(c, sizes, strict=True)) for c in corners)
            return [array(A) @ x[cut].ravel() for cut in cuts]

        return vt.Blocks(A, shape, block), columns_of(measure, shape)

    return make


OPERATORS = {
    "tall": dense(12, 5), "wide": dense(5, 12), "square": dense(6, 6), "low rank": dense(9, 7, 3),
    "factors": from_factors(False), "functions": from_factors(True),
    "dct tall": randomized(vt.RandomDCT, 15, 6), "dct wide": randomized(vt.RandomDCT, 6, 14),
    "dct spectrum": randomized(vt.RandomDCT, 7, 12, 10),
    "hadamard tall": randomized(vt.RandomHadamard, 16, 6),
    "hadamard wide": randomized(vt.RandomHadamard, 6, 16),
    "fourier": fourier, "convolution": convolution,
    "mask": lambda dtype: (vt.Mask(torch.as_tensor(MASK), dtype=dtype), np.eye(24)[MASK.ravel()]),
    "with dct": with_dct, "with haar": with_haar, "with matrix": with_matrix,
    "free tall": matrix_free(14, 8), "free wide": matrix_free(8, 14), "sparse": sparse,
    "learned": learned, "blocks of a sequence": blocks(5, (12,), (4,)),
    "blocks in colour": blocks(3, (2, 4, 6), (2, 3)),
}  # fmt: skip
