"""Whether `solve` and the network say so when an answer is wrong, and only then."""

import warnings

import pytest
import torch
from helpers import relative

import vamp_torch as vt
from vamp_cli.experiments import calibration
from vamp_torch.solving import plan

pytestmark = [pytest.mark.host, pytest.mark.filterwarnings("ignore::vamp_torch.ConvergenceWarning")]


def normal(*shape, dtype=torch.float64):
    return torch.randn(*shape, dtype=dtype)


@pytest.mark.parametrize("shape", [(10, 5), (12, 40), (60, 8)])
@pytest.mark.parametrize("channel", ["awgn", "probit"])
@pytest.mark.parametrize("intercept", [False, True])
def test_pure_noise_seldom_predicts(shape, channel, intercept):
    y = normal(120, shape[0]) + intercept
    y = y if channel == "awgn" else y > 0
    post = vt.solve(normal(*shape), y, channel=channel, intercept=intercept, iterations=30)
    # A rate of 5% gives 6 of these 120 draws, give or take 2.4.
    assert post.predicts.sum() <= 10 and (post.reliable <= post.predicts).all()


def test_the_test_knows_how_many_measurements_there_are():
    A = normal(30_000, 6)
    y = 0.08 * A[:, 2] + normal(30_000)
    long, short = (vt.solve(A[:rows], y[:rows], channel="awgn") for rows in (30_000, 100))
    assert long.fit < 0.01 and long.reliable and not short.predicts


@pytest.mark.parametrize("channel", ["logistic", "probit"])
def test_a_rare_class_is_judged_against_its_own_frequency(channel):
    A = normal(2500, 6)
    y = (
        torch.rand(2, 2500)
        < torch.stack([1.3 * A[:, 0] - 4.5, torch.full((2500,), -3.0)]).sigmoid()
    )
    post = vt.solve(A, y, channel=channel, intercept=True, method="vamp")
    assert post.reliable.tolist() == [True, False] and post.fit[1].abs() < 0.003


def test_a_wide_table_predicts_without_determining_x():
    factors = normal(50, 3)
    A = factors @ normal(3, 600) + 0.5 * normal(50, 600)
    y = factors.sum(-1) + 0.2 * normal(50)
    with pytest.warns(vt.ConvergenceWarning, match="beyond chance, but leave most of x"):
        post = vt.solve(A, y, "gaussian", "awgn", intercept=True)
    assert post.predicts and not post.reliable


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_intensities_contradict_a_model_of_magnitudes(dtype):
    A, x = normal(400, 24, dtype=dtype), normal(24, dtype=dtype)
    magnitudes = vt.Magnitude(0.01).sample(A @ x)
    post = vt.solve(A, torch.stack([magnitudes, magnitudes**2]), "gaussian", "magnitude")
    assert post.reliable.tolist() == [True, False] and "contradict" in post.advice


def test_overdispersed_counts_and_a_wrong_link_contradict_their_models():
    A = normal(400, 5)
    z = A @ torch.tensor([0.5, -0.5, 0.3, 0, 0]).double()
    counts = torch.poisson((4 + z + 0.4 * normal(2, 400) * torch.tensor([[0], [1]])).exp())
    post = vt.solve(A, counts, "gaussian", vt.Poisson(link="exp"), intercept=True)
    assert post.reliable.tolist() == [True, False] and "far larger" in post.advice
    post = vt.solve(A, z.exp() + 0.05 * normal(400), "gaussian", "awgn", intercept=True)
    assert post.predicts and "following the prediction" in post.advice


def test_an_answer_that_misses_y_is_scored_as_such_and_replaced():
    """Undamped VAMP diverges under a blur, while its linear step still fits y."""
    places = torch.arange(96.0).double()
    A = torch.exp(-((places[:, None] - places) ** 2) / 18)
    y = vt.sparse_signal((6, 96), 5).double() @ A.T + 7 + 0.01 * normal(6, 96)
    parts = vt.BernoulliGaussian(0.05), vt.AWGN(1e-4)
    post = vt.solve(A, y, *parts, tune=False, intercept=True, method="vamp", damping=1.0)
    misfit = (post.mean @ A.T + post.intercept[:, None] - y).square().mean(-1)
    is_replaced = ~post.mean.any(-1)
    assert is_replaced.any() and "returned instead" in post.advice
    assert (misfit < 1.03 * y.var(-1)).all() and not post.predicts[is_replaced].any()
    assert (post.fit < 0.5 * (y.var(-1) / misfit).log() + 0.5).all()


def test_no_method_follows_one_that_has_converged(monkeypatch):
    methods, run = [], plan.run
    monkeypatch.setattr(plan, "run", lambda *given: methods.append(given[0].name) or run(*given))
    post = vt.solve(normal(300, 64), normal(300), "gaussian", "awgn")
    assert methods == ["vamp"] and not post.predicts


def test_progress_counts_iterations(capsys, monkeypatch):
    steps = []
    monkeypatch.setattr("tqdm.tqdm.update", lambda bar: steps.append(bar.desc))
    A = normal(100, 64)
    y = A @ vt.sparse_signal(64, 3).double() + 0.1 * normal(100)
    vt.solve(A, y, channel="awgn")
    assert not capsys.readouterr().err
    post = vt.solve(A, y, channel="awgn", method="vamp", progress=True)
    assert steps == ["vamp"] * int(post.iterations) and "iteration" in capsys.readouterr().err


@pytest.mark.parametrize("copies", [2, 3])
@pytest.mark.parametrize("call", ["forward", "infer"])
def test_a_lasso_that_swings_beyond_the_cost_of_zero_warns(copies, call):
    outcomes = []
    for _ in range(10):
        A = normal(50, 30).repeat(1, copies) / 7
        y = A[:, :4] @ normal(4) + 0.01 * normal(50)
        net = vt.VAMP(A, vt.L1(0.02 * (y @ A).abs().max()), 1.0)
        with warnings.catch_warnings(record=True, action="always") as warned:
            x = net(y) if call == "forward" else net.infer(y).mean
        outcomes += [bool(warned)] if (A @ x - y).norm() > y.norm() else []
    assert len(outcomes) >= 3 and all(outcomes)


@pytest.mark.parametrize("size", [1.0, 1e2, 1e4, 1e6, 3e7])
@pytest.mark.parametrize("general", [False, True])
def test_float32_is_right_or_says_that_rounding_set_the_answer(size, general):
    A = normal(200, 8) * torch.logspace(-1.5, 2, 8)
    y = size * (A @ normal(8) / 100 + normal(200))
    parts = A.float(), vt.Gaussian(), vt.AWGN(1.0) if general else 1.0
    post = (vt.GLMVAMP if general else vt.VAMP)(*parts).infer(y)
    error = relative(post.mean, torch.linalg.solve(A.T @ A + torch.eye(8), A.T @ y))
    assert error < 0.01 if post.converged else size > 1e3 and "float64" in post.advice


def test_noiseless_float32_still_converges():
    A, x = vt.random_matrix(80, 128), vt.sparse_signal((8, 128), 5)
    post = vt.VAMP(A, vt.BernoulliGaussian(0.04), 0.0, 60, damping=0.8).infer(x @ A.T)
    assert post.converged.all() and relative(post.mean, x) < 1e-5


def test_the_calibration_command_tells_a_wrong_answer(monkeypatch):
    sound = calibration.trial("complex values", (0,))
    assert sound.reliable and sound.behind < 3 and sound.covered > 0.6
    solve = vt.solve

    def spoiled(A, y, *given, **named):
        return solve(A, y if "tune" in named else 1.5 * y, *given, **named)

    monkeypatch.setattr(vt, "solve", spoiled)
    assert calibration.SHARES["silently wrong"](calibration.trial("complex values", (0,)))


def test_an_entry_that_only_clips_the_converter_gets_a_wide_error_bar():
    A, x = (torch.rand(150, 30) < 0.3).double(), torch.zeros(30).double()
    x[3], edges = 8.0, torch.linspace(-1, 1, 7)
    y = vt.Quantized(edges, 0.01).sample(A @ x)
    post = vt.solve(A, y, channel="quantized", channel_options={"thresholds": edges})
    assert post.mean[3] > 1 and post.variance[3].sqrt() > 0.25 * post.mean[3]


def test_a_start_from_little_noise_does_not_win_by_overfitting():
    A, x = torch.randn(30, 30).double(), vt.sparse_signal((12, 30), 2).double().sign()
    y = vt.OutlierNoise(1e-4, 25.0, 0.05).sample(x @ A.T)
    post = vt.solve(A, y, channel="outliers")
    assert post.parameters["channel.noise_var"].min() > 1e-6


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_a_z_that_is_mostly_zero_is_not_taken_for_outliers(unit):
    A, x = (torch.rand(80, 30) < 0.2).double(), unit * vt.sparse_signal((8, 30), 2).double().sign()
    y = vt.OutlierNoise(1e-4 * unit**2, 25 * unit**2, 0.03).sample(x @ A.T)
    assert vt.nmse(vt.solve(A, y, channel="outliers").mean, x).max() < 0.01


def test_an_estimate_that_grows_where_blurred_signs_cannot_see_is_not_kept():
    A = vt.CircularConvolution(torch.exp(-((torch.arange(-10.0, 11) / 2) ** 2) / 2).double(), 2048)
    x = vt.sparse_signal((2, 2048), 30).double()
    channel = vt.Probit(1e-3 * A(x).var(), thresholds=A(x).std() * torch.randn(2048))
    y, prior = channel.sample(A(x)), vt.BernoulliGaussian(30 / 2048)
    with warnings.catch_warnings(action="ignore", category=vt.ConvergenceWarning):
        alone, post = (
            vt.solve(A, y, prior, channel, tune=False, method=m) for m in ("vamp", "auto")
        )
    is_wild = vt.nmse(alone.mean, x) > 30
    assert is_wild.any() and not alone.reliable[is_wild].any()
    assert vt.nmse(post.mean, x).max() < 30
