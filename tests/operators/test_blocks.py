"""What `Blocks` adds to the contract that every operator keeps."""

import pytest
import torch
from helpers import Watch, relative

import vamp_torch as vt


def test_a_shape_that_the_blocks_do_not_divide_is_told_how_to_pad():
    with pytest.raises(ValueError, match=r"Pad the signal to \(3, 12, 10\).*\(0, 3, 0, 2, 0, 0\)"):
        vt.Blocks(torch.randn(5, 20), (3, 10, 7), (4, 5))


@pytest.mark.parametrize(
    ("A", "block", "words"),
    [((16, 5), (4, 4), "pass A.T"), ((2, 5, 16), (4, 4), "one plain"), ((5, 8), (2, 2, 2), "more")],
)
def test_a_matrix_or_a_block_that_does_not_fit(A, block, words):
    with pytest.raises(ValueError, match=words):
        vt.Blocks(torch.randn(A), (8, 8), block)


def test_an_image_that_was_not_flattened():
    with pytest.raises(ValueError, match="flatten"):
        vt.Blocks(torch.randn(5, 16), (8, 8), (4, 4))(torch.ones(8, 8))


@pytest.mark.parametrize("precisions", ["shared", "block"])
def test_one_factorisation_serves_any_number_of_blocks(precisions):
    def factorisations(side):
        with Watch() as watch:
            A = vt.Blocks(torch.randn(6, 16), (side, side), (4, 4))
            net = vt.GLMVAMP(A, vt.Gaussian(), vt.AWGN(0.1), 3, precisions=precisions)
            net(torch.ones(A.shape[0]))
        return [name for name in watch.operations if "svd" in name or "eigh" in name]

    assert len(factorisations(4)) == len(factorisations(64)) == 1


@pytest.mark.parametrize("precisions", ["shared", "block"])
def test_the_gradient_in_the_matrix_is_that_of_finite_differences(precisions):
    A, y = torch.randn(3, 4, dtype=torch.float64), torch.randn(2, 12, dtype=torch.float64)
    parts = vt.Laplace(1.0), vt.AWGN(0.1), 3
    net = vt.GLMVAMP(vt.Blocks(A, (4, 4), (2, 2)), *parts, precisions=precisions, init="prior")
    assert torch.autograd.gradcheck(
        lambda A: net(y, vt.Blocks(A, (4, 4), (2, 2))), A.clone().requires_grad_()
    )


def test_a_shared_precision_is_the_papers_algorithm_on_the_whole_matrix():
    A = vt.Blocks(torch.randn(12, 8, dtype=torch.float64), (4, 8), (2, 4))
    parts, y = (vt.BernoulliGaussian(0.2), vt.Probit(0.01), 5), torch.randn(3, 48).sign()
    assert relative(vt.GLMVAMP(A, *parts)(y), vt.GLMVAMP(A.to_dense(), *parts)(y)) < 1e-8
