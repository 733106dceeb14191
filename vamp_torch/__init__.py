"""Vector approximate message passing for the generalized linear model, as PyTorch layers."""

from .channels.awgn import AWGN, OutlierNoise
from .channels.base import Channel
from .channels.calibrated import Calibrated
from .channels.likelihood import LikelihoodChannel
from .channels.logistic import Logistic
from .channels.magnitude import Magnitude
from .channels.poisson import Poisson
from .channels.probit import Probit
from .channels.quantized import Quantized
from .channels.unknown_noise import UnknownNoise
from .conformance import check_part
from .evolution import state_evolution
from .io.arrays import read_array
from .io.saving import load, save
from .layer import GLMVAMPLayer
from .linear import VAMP
from .losses import HeldOutLoss
from .messages import Messages
from .metrics import debiased_nmse, decibels, nmse, phase_invariant_nmse
from .mimo import MIMODetector
from .network import GLMVAMP
from .operators.base import Operator
from .operators.basis import Composed, DCTBasis, HaarBasis
from .operators.blocks import Blocks
from .operators.dense import Dense, LearnedMatrix
from .operators.imaging import CircularConvolution, Mask, MaskedFourier
from .operators.matrix_free import MatrixFree
from .operators.normalised import Normalised
from .operators.physics import DeepinvPhysics
from .operators.randomized import RandomDCT, RandomHadamard
from .operators.sparse import Sparse
from .operators.svd import SVDOperator
from .priors.base import Prior
from .priors.bernoulli_gaussian import BernoulliGaussian
from .priors.cnn import CNNDenoiser
from .priors.convolutional import Convolutional
from .priors.exponential import BernoulliExponential, Laplace
from .priors.gaussian import Gaussian
from .priors.joint import JointSparse
from .priors.l1 import L1
from .priors.low_rank import LowRankMixture
from .priors.mixture import Discrete, GaussianMixture
from .priors.neural import NeuralPrior
from .priors.photo import photo_prior
from .priors.plug_in import PlugIn
from .priors.shrinkage import Shrinkage
from .priors.stationary import StationaryPrior
from .priors.wavelets import WaveletShrinkage
from .results import ConvergenceWarning, Posterior
from .solving.solve import Solver, solve
from .support.migrations import restore_old_names
from .support.parameters import natural
from .synthetic import geometric_spectrum, random_matrix, sparse_signal, straight_through_sign

restore_old_names()

__version__ = "0.5.0"

__all__ = [
    "AWGN",
    "GLMVAMP",
    "L1",
    "VAMP",
    "BernoulliExponential",
    "BernoulliGaussian",
    "Blocks",
    "CNNDenoiser",
    "Calibrated",
    "Channel",
    "CircularConvolution",
    "Composed",
    "ConvergenceWarning",
    "Convolutional",
    "DCTBasis",
    "DeepinvPhysics",
    "Dense",
    "Discrete",
    "GLMVAMPLayer",
    "Gaussian",
    "GaussianMixture",
    "HaarBasis",
    "HeldOutLoss",
    "JointSparse",
    "Laplace",
    "LearnedMatrix",
    "LikelihoodChannel",
    "Logistic",
    "LowRankMixture",
    "MIMODetector",
    "Magnitude",
    "Mask",
    "MaskedFourier",
    "MatrixFree",
    "Messages",
    "NeuralPrior",
    "Normalised",
    "Operator",
    "OutlierNoise",
    "PlugIn",
    "Poisson",
    "Posterior",
    "Prior",
    "Probit",
    "Quantized",
    "RandomDCT",
    "RandomHadamard",
    "SVDOperator",
    "Shrinkage",
    "Solver",
    "Sparse",
    "StationaryPrior",
    "UnknownNoise",
    "WaveletShrinkage",
    "check_part",
    "debiased_nmse",
    "decibels",
    "geometric_spectrum",
    "load",
    "natural",
    "nmse",
    "phase_invariant_nmse",
    "photo_prior",
    "random_matrix",
    "read_array",
    "save",
    "solve",
    "sparse_signal",
    "state_evolution",
    "straight_through_sign",
]
