"""Learning from measurements alone, and sensors that calibrate themselves."""

import copy

import lightning
import numpy as np
import pytest
import torch
from helpers import disturb, mean_db, one_bit, relative
from scipy import stats
from training_helpers import QUIET, small_data

import vamp_torch as vt
from vamp_cli.main import main
from vamp_training import data as sources
from vamp_training.module import VAMPModule

pytestmark = [pytest.mark.host, pytest.mark.filterwarnings("ignore::vamp_torch.ConvergenceWarning")]
CHANNELS = {
    "Probit": lambda: vt.Probit(1e-3, 0.01),
    "AWGN": lambda: vt.AWGN(1e-3),
    "OutlierNoise": lambda: vt.OutlierNoise(1e-3, 10, 0.05),
    "Quantized": lambda: vt.Quantized([-0.3, 0, 0.3], 1e-3),
    "Logistic": lambda: vt.Logistic(0.05),
    "Poisson": lambda: vt.Poisson(30, link="exp"),
    "Magnitude": lambda: vt.Magnitude(1e-3),
}


def mask_of_the_call(net):
    seen = []
    net.register_forward_pre_hook(
        lambda _, a, options: seen.append(options["mask"]), with_kwargs=True
    )
    return seen


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_it_is_the_log_loss_of_the_hidden_bits(dtype):
    net, _, y = one_bit(400, 16, dtype=dtype)
    seen, observed = mask_of_the_call(net), torch.rand(400) < 0.8
    loss = vt.HeldOutLoss(0.25, 0.2)(net, y.where(observed, torch.nan), mask=observed)
    hidden = (observed & ~seen[0]).numpy()
    z = net.operator(net(y, mask=seen[0])).numpy()
    chance = stats.norm.cdf(y.numpy() * z / np.sqrt(0.2 * (z**2).mean(1, keepdims=True) + 1e-3))
    wanted = -(np.log(0.01 + 0.98 * chance) * hidden).sum(1) / hidden.sum(1)
    assert loss.item() == pytest.approx(wanted.mean(), rel=1e-4)
    assert hidden.mean() == pytest.approx(0.2, abs=0.03) and not seen[0][:, ~observed].any()


def test_hidden_bits_do_not_reach_the_estimate_and_are_fixed_in_eval_mode():
    net, _, y = one_bit(dtype=torch.float64)
    loss, seen = vt.HeldOutLoss(), mask_of_the_call(disturb(net))
    assert loss(net, y) != loss(net, y)
    assert loss.eval()(net, y) == loss(net, y)
    shown = seen[-1]
    assert torch.equal(net(y.where(shown, -y), mask=shown), net(y, mask=shown))


def test_its_gradient():
    net, _, y = one_bit(dtype=torch.float64, learn=True, tied=True)
    loss = vt.HeldOutLoss().double().eval()
    for parameter in (net.prior.raw_rate, net.channel.raw_flip_prob, loss.raw_temperature):
        (gradient,), ends = torch.autograd.grad(loss(net, y), parameter), []
        for step in (1e-5, -2e-5):
            parameter.data += step
            ends.append(loss(net, y).item())
        assert gradient.item() == pytest.approx((ends[0] - ends[1]) / 2e-5, rel=1e-3)


@pytest.mark.parametrize("name", [*CHANNELS, "UnknownNoise", "complex"])
def test_every_channel_prefers_the_true_matrix(name):
    dtype = torch.complex64 if name == "complex" else torch.float32
    A, other = (vt.random_matrix(200, 12, dtype=dtype) for _ in range(2))
    channel = CHANNELS.get(name, CHANNELS["Probit"])()
    y = channel.sample(torch.randn(6, 12, dtype=dtype) @ A.T)
    channel = vt.UnknownNoise(channel, 1e-4, 1e-2) if name == "UnknownNoise" else channel
    start = "spectral" if channel.loses_phase else "prior"
    net = vt.GLMVAMP(A, vt.Gaussian(), channel, 8, damping=0.8, init=start, learn=True)
    loss = vt.HeldOutLoss().eval()
    loss.fit_temperature(net, y, other)
    wrong = loss(net, y, other)
    loss.fit_temperature(net, y)
    (right := loss(net, y)).backward()
    assert right < wrong - 0.2
    assert all(p.grad.isfinite().all() for p in net.parameters() if p.grad is not None)


def test_a_channel_with_no_likelihood_is_named():
    class Bare(vt.Channel):
        def forward(self, p, precision, y):
            return (precision * p + y) / (precision + 1), 1 / (precision + 1)

    with pytest.raises(ValueError, match="Bare has no log_partition.*HeldOutLoss"):
        vt.HeldOutLoss()(vt.GLMVAMP(torch.randn(9, 3), vt.Gaussian(), Bare()), torch.randn(9))


def test_x_cannot_reach_the_weights(tmp_path):
    """Two runs with the same y, one with the true x and one with a false, end alike."""
    x, weights = vt.sparse_signal((60, 16), 2), []
    torch.save(small_data().operator(x).sign(), tmp_path / "y.pt")
    for given in (x, 100 * torch.randn_like(x)):
        torch.save(given, tmp_path / "x.pt")
        files = sources.SignalFiles(str(tmp_path / "x.pt"), str(tmp_path / "y.pt"))
        model, data = VAMPModule(iterations=3), small_data(signals=files, ground_truth=False)
        trainer = lightning.Trainer(max_epochs=2, **QUIET)
        trainer.fit(model, data)
        weights.append(model.state_dict() | dict(trainer.callback_metrics))
        assert "x" not in next(iter(data.val_dataloader()))
    torch.testing.assert_close(*weights, rtol=0, atol=0)
    assert relative(model.net.prior.rate, 0.1) > 0.01


def test_fit_from_a_matrix_and_measurements_alone(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    A, x = vt.random_matrix(200, 32), vt.sparse_signal((400, 32), 2)
    y = vt.Probit(0, 0.1).sample(x @ A.T)
    np.save("A.npy", A), np.save("y.npy", y > 0)
    short = "--trainer.max_epochs=2 --data.steps_per_epoch=20 --model.iterations=4 --model.lr=0.2"
    assert main(f"fit --matrix A.npy --measurements=y.npy {short}".split()) == 0
    printed = capsys.readouterr().out
    assert "log-loss" in printed and printed.count("validation_nats") == 2 and "\r" not in printed
    start = vt.GLMVAMP(A, vt.BernoulliGaussian(0.1), vt.Probit(1e-5, 0.01), 4)
    before, after = (
        mean_db(vt.debiased_nmse(net(y), x))
        for net in (start, vt.load("runs/fit/version_0/best.pt"))
    )
    assert after < before - 1.5
    np.save("y.npy", x @ A.T)
    assert main(f"fit --matrix A.npy --measurements y.npy {short}".split()) == 1
    assert "data.sensor.bits" in capsys.readouterr().err
    assert (
        main(f"fit --matrix A.npy --measurements y.npy --data.sensor.bits=null {short}".split())
        == 0
    )


def test_a_recording_is_finite():
    data = small_data(training_size=5)
    assert len(torch.cat([data.batch("train", k, 8).y for k in range(9)]).unique(dim=0)) == 5


@pytest.mark.parametrize("name", CHANNELS)
def test_a_calibration_is_a_change_of_the_matrix_and_the_message(name):
    base = CHANNELS[name]().double()
    channel = disturb(vt.Calibrated(base, 16), 0.2).double()
    base.load_state_dict(copy.deepcopy(channel.base.state_dict()))
    vt.check_part(channel, y=channel.sample(torch.randn(16).double()))
    p, precision = torch.randn(16).double(), torch.tensor([9.0]).double()
    y = channel.sample(p)
    z = p + torch.linspace(-3, 3, 6001).double()[:, None]
    sharp = torch.tensor([1e12]).double()
    likelihood = base.log_partition(channel.gains * z - channel.offsets, sharp, y.expand_as(z))
    weights = (likelihood - 4.5 * (z - p) ** 2).softmax(0)
    assert relative(channel(p, precision, y)[0], (weights * z).sum(0)) < 1e-4
    assert relative(channel.estimate(p, precision, y, None).mean, (weights * z).sum(0)) < 1e-4


def test_offsets_are_learned_from_bits_shared_by_the_layers_and_saved(tmp_path):
    A, thresholds = vt.random_matrix(192, 24), 0.06 * torch.randn(192)
    y = vt.Probit(1e-6, thresholds=thresholds).sample(vt.sparse_signal((3000, 24), 3) @ A.T)
    sensor = vt.Calibrated(vt.Probit(1e-3), 192)
    net = vt.GLMVAMP(A, vt.BernoulliGaussian(1 / 8), sensor, 3, init="prior", learn="channel")
    loss = vt.HeldOutLoss(0.3, 0.1)
    optimizer = torch.optim.Adam([net.channel.offsets], 0.005)
    for batch in y.split(50):
        optimizer.zero_grad()
        loss(net, batch).backward()
        optimizer.step()
    assert vt.debiased_nmse(net.channel.offsets, thresholds) < 0.2 and not sensor.offsets.any()
    vt.save(net, tmp_path / "net.pt")
    for each in (net, vt.load(tmp_path / "net.pt").double().float()):
        assert each.layers[0].channel.offsets is each.channel.offsets
        assert torch.equal(each(y[:2]), net(y[:2]))
    with pytest.raises(ValueError, match="size 192, but A has 9 rows"):
        net(y[:, :9], A[:9])


def test_complex_offsets():
    sensor = disturb(vt.Calibrated(vt.Probit(0.1), 8, complex_offsets=True))
    sensor.log_gains.data.zero_()
    offsets = torch.view_as_complex(sensor.offsets.detach())
    plain = vt.Probit(sensor.base.noise_var.detach(), thresholds=offsets)
    p = torch.randn(8, dtype=torch.cfloat)
    inputs = p, torch.ones(1), plain.sample(p)
    assert relative(sensor(*inputs)[0], plain(*inputs)[0]) < 1e-5
