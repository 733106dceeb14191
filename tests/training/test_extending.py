"""A new prior, objective or rival needs no change to the code that trains."""

import ast

import pytest
import short_runs
import torch
from helpers import ROOT, mean_db, quiet_trainer
from training_helpers import may_be_behind

import vamp_torch as vt
import vamp_training
from vamp_training import module, objectives
from vamp_training.automatic import rivals, starts

pytestmark = [pytest.mark.host, may_be_behind]
QUICK = {"effort": 0.04, "iterations": 4, "out": None, "validation_size": 50, "test_size": 50}
QUICK |= {"channel": vt.AWGN(10.0)}


class Spectrum(vt.Prior):
    """A Gaussian with a power for each frequency, in the units of its examples."""

    takes_entry_precisions, needs_units, pretraining_rate = False, True, 0.3

    def __init__(self):
        super().__init__()
        self.log_power, self.var, self.levels = torch.nn.Parameter(torch.zeros(32)), 1.0, None

    def set_units(self, x):
        self.var, self.needs_units = float(x.var()), False

    def forward(self, r, precision):
        gains = torch.sigmoid(self.log_power + (self.var * precision).log())
        mean = torch.fft.ifft(gains * torch.fft.fft(r)).real
        return mean, gains.mean(-1, keepdim=True) / precision


class LearnedSpectrum(Spectrum):
    def expect_noise(self, least, most):
        self.levels = least, most

    def denoising_loss(self, x, error):
        sigma = torch.empty_like(x[:, :1]).uniform_(*self.levels)
        return error(self(x + sigma * torch.randn_like(x), sigma**-2)[0], x)


class MeasuredSpectrum(Spectrum):
    def fitted_to(self, x):
        (fitted := MeasuredSpectrum()).set_units(x)
        power = torch.fft.fft(x, norm="ortho").abs().square().mean(0) / fitted.var
        fitted.log_power.data, fitted.count = (power + 1e-6).log(), len(x)
        return fitted


@pytest.fixture
def waves():
    """A, examples and new signals. They have 7 degrees of freedom, and A has 16 rows."""
    x = torch.fft.irfft(800 * torch.randn(600, 4, dtype=torch.cfloat), 32)
    return torch.randn(16, 32) / 4, *x.split(500)


def test_ones_own_prior_is_pretrained_and_then_trained_through_the_layers(waves, capsys):
    (A, x, new), given = waves, LearnedSpectrum()
    net = vamp_training.fit(A, x, prior=given, **QUICK)
    stages = [line for line in capsys.readouterr().out.splitlines() if line.startswith("Training")]
    assert stages == [
        "Training LearnedSpectrum as a denoiser.",
        "Training LearnedSpectrum through the layers.",
    ]
    assert mean_db(vt.nmse(net(new @ A.T), new)) < -15  # With a white prior it is -3.
    assert net.prior.var == pytest.approx(float(x.var()), rel=0.1)
    assert given.needs_units and not given.log_power.any()


def test_ones_own_prior_that_is_trained_already_is_not_pretrained(waves, capsys):
    (given := LearnedSpectrum()).is_pretrained = True
    given.set_units(waves[1])
    vamp_training.fit(*waves[:2], prior=given, **QUICK)
    printed = capsys.readouterr().out
    assert "through the layers" in printed and "as a denoiser" not in printed


def test_ones_own_closed_form_is_used_and_kept(waves):
    A, x, new = waves
    net = vamp_training.fit(A, x, prior=MeasuredSpectrum(), **QUICK)
    assert mean_db(vt.nmse(net(new @ A.T), new)) < -25
    assert torch.equal(net.prior.log_power, net.prior.fitted_to(x[: net.prior.count]).log_power)


def test_a_listed_prior_and_a_listed_rival_are_tried_unasked(waves, monkeypatch, capsys):
    A, x, _ = waves
    kinds = starts.sparse, lambda examples: [MeasuredSpectrum().fitted_to(examples.x)]
    monkeypatch.setattr(starts, "KINDS", kinds)
    monkeypatch.setitem(rivals.RIVALS, "zeros", lambda data, examples: lambda y: 0 * y @ A)
    monkeypatch.setitem(rivals.RIVALS, "unsuited", lambda data, examples: None)
    assert isinstance(vamp_training.fit(A, x, **QUICK).prior, MeasuredSpectrum)
    printed = capsys.readouterr().out
    assert "| zeros | 0.0 | 0.0 |" in " ".join(printed.split()) and "unsuited" not in printed


class AbsoluteError(objectives.Objective):
    unit, complaint = "l1", "has {own:.1f}, against {unaided:.1f}."

    def suits(self, item, step):
        return True

    def per_signal(self, net, item):
        return (net(item["y"]) - item["x"]).abs().mean(-1)

    def loss(self, net, item, depth):
        return self.per_signal(net, item).mean()

    def printed(self, scores):
        return {"l1": f"{scores.mean():.3f}"}

    def unaided(self, net, items, mean):
        return torch.zeros(())


def test_a_listed_objective_is_trained_logged_monitored_and_checked(monkeypatch):
    monkeypatch.setattr(module, "OBJECTIVES", (AbsoluteError,))
    (model, problem), trainer = short_runs.with_x(), quiet_trainer(max_epochs=1)
    with pytest.warns(vt.ConvergenceWarning, match="The trained network has .*, against 0.0"):
        trainer.fit(model, problem)
    assert set(trainer.callback_metrics) == {"train_l1", model.monitor} and "l1" in model.monitor
    (test,) = problem.fixed_batches("test")
    assert model.scores(model.net, problem) == {
        "l1": f"{(model(test.y) - test.x).abs().mean():.3f}"
    }


def test_training_files_are_short_and_seldom_test_a_priors_class():
    kinds = [getattr(vt, name) for name in vt.__all__]
    priors = {k.__name__ for k in kinds if isinstance(k, type) and issubclass(k, vt.Prior)}
    texts = [path.read_text(encoding="utf-8") for path in (ROOT / "training").rglob("*.py")]
    tests = [
        ast.unparse(node)
        for text in texts
        for node in ast.walk(ast.parse(text))
        if isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass")
    ]
    assert tests and sum(any(f"vt.{name}" in each for name in priors) for each in tests) <= 2
    assert max(text.count("\n") for text in texts) <= 300
