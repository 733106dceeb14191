"""The verdict of a network that has been validated."""

import copy
import pickle
import warnings

import numpy as np
import pytest
import torch
from helpers import STORED, photograph, relative

import vamp_torch as vt
import vamp_training
from vamp_cli.main import main

SIZE = 48
JUNK_MAY_DIVERGE = pytest.mark.filterwarnings("ignore:VAMP has diverged")
CHANNELS = {
    "signs": lambda: vt.Probit(1e-3, thresholds=torch.randn(96)),
    "bits": lambda: vt.Quantized([-1.0, 0.0, 1.0], 1e-3),
    "noise": lambda: vt.AWGN(1e-2),
}


def smooth(count, dtype=torch.float32):
    waves = torch.fft.irfft(torch.eye(SIZE // 2 + 1)[:6] * (8 + 8j))
    return torch.randn(count, 6, dtype=dtype) @ waves.to(dtype) * 2 + 0.02 * torch.randn(
        count, SIZE
    )


def validated(name="signs", dtype=torch.float32, iterations=10):
    """A network with its record, and its sensor."""
    A, channel = torch.randn(96, SIZE, dtype=dtype) / 7, CHANNELS[name]()
    prior = vt.LowRankMixture.from_signals(smooth(1000, dtype), 1, 8)
    net = vt.GLMVAMP(
        A, prior, channel, iterations, damping=0.85, init="prior", tied=True, rescale=True
    )

    def sensor(x, noise=0.0):
        z = x.to(dtype) @ A.T
        return channel.sample(z + noise * torch.randn_like(z))

    x = smooth(200, dtype)
    net.fit_error_bars(sensor(x), x)
    return net.eval(), sensor


def junk(sensor, count=50):
    return sensor(torch.zeros(count, SIZE), 1.0)


@JUNK_MAY_DIVERGE
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64])
@pytest.mark.parametrize("name", CHANNELS)
def test_good_signals_pass_and_wrong_answers_are_flagged(name, dtype):
    net, sensor = validated(name, dtype)
    wrong = junk(sensor), sensor(smooth(50, dtype), 0.7), sensor(torch.randn(50, SIZE))
    post = net.infer(torch.cat([sensor(smooth(200, dtype)), *wrong]))
    assert post.reliable[:200].float().mean() > 0.95 and post.reliable[200:].float().mean() < 0.1
    assert post.predicts[:200].float().mean() > 0.97 and post.fit[:200].median() > 0.3
    assert post.predicts[200:250].float().mean() < 0.1 and post.fit[200:250].median() < 0


def test_the_fit_is_the_gain_over_chance_of_the_exact_prediction():
    A = torch.randn(400, 200, dtype=torch.float64) / 200**0.5
    net = vt.VAMP(A, vt.Gaussian(), 0.1, 20)
    y = net.channel.sample(torch.randn(40, 200).double() @ A.T)
    net.fit_error_bars(y)
    precision = torch.linalg.inv(A @ A.T + 0.1 * torch.eye(400))
    left_out = torch.distributions.Normal(0, precision.diag().rsqrt())
    chance = torch.distributions.Normal(0, y.std())
    exact = left_out.log_prob(y @ precision / precision.diag()) - chance.log_prob(y)
    assert relative(net.infer(y).fit, exact.mean(-1)) < 0.02
    assert not hasattr(net, "variance_factor")


def test_only_observed_entries_count():
    net, sensor = validated()
    y, seen = torch.cat([sensor(smooth(200)), junk(sensor)]), torch.rand(250, 96) < 0.6
    post, other = (net.infer(y.where(seen, filler), mask=seen) for filler in (torch.nan, 1.0))
    assert torch.equal(post.fit, other.fit)
    assert post.reliable[:200].float().mean() > 0.9 and post.reliable[200:].float().mean() < 0.1
    assert not net.infer(y[0], mask=torch.zeros(96) > 0).reliable


def test_the_record_holds_for_one_matrix_and_one_set_of_parameters():
    net, sensor = validated()
    y, A, B = sensor(smooth(3)), net.operator.to_dense(), torch.randn(96, SIZE) / 7
    retuned = copy.deepcopy(net)
    retuned.channel.noise_var = 2e-3
    with warnings.catch_warnings(action="ignore", category=vt.ConvergenceWarning):
        for post in (
            net.infer(y, B),
            net.infer(y, 1.2 * A),
            net.with_operator(B).infer(y),
            net.infer(y, parameters={"channel.noise_var": 0.1}),
            net.infer(y, tune="channel"),
            retuned.infer(y),
        ):
            assert post.reliable is post.fit is post.predicts is None
    assert net.infer(y, A).reliable.all() and net.double().infer(y).reliable.all()


def test_a_plain_call_warns_of_a_batch_that_is_mostly_junk():
    net, sensor = validated("noise")
    good, bad = sensor(smooth(30)), sensor(smooth(30), 0.5)
    for y in (bad, bad[0], torch.cat([good[:20], bad])):
        for call in (net, net.infer):
            with pytest.warns(vt.ConvergenceWarning, match="validation signals"):
                call(y)
    assert net(torch.cat([good, bad[:20]])).shape == (50, SIZE)
    assert all(net(y).shape == (SIZE,) for y in good)


def test_compiled_it_reads_nothing_back():
    net, sensor = validated("noise", iterations=2)
    y = torch.cat([sensor(smooth(3)), junk(sensor, 2)])
    torch.compiler.reset()
    compiled = torch.compile(
        lambda y: (net(y), net.infer(y).reliable), fullgraph=True, backend="eager"
    )
    assert compiled(y)[1].tolist() == [True] * 3 + [False] * 2


@pytest.mark.host
def test_it_is_stored_and_older_files_give_none(tmp_path):
    net, sensor = validated()
    y = torch.cat([sensor(smooth(3)), junk(sensor, 2)])
    vt.save(net, tmp_path / "net.pt")
    fresh = vt.GLMVAMP.rebuild(**net.arguments())
    fresh.load_state_dict(net.state_dict())
    for other in (vt.load(tmp_path / "net.pt"), pickle.loads(pickle.dumps(net)), fresh):
        assert other.infer(y).reliable.tolist() == [True] * 3 + [False] * 2
    state = {k: v for k, v in net.state_dict().items() if not k.startswith("validation_")}
    fresh.load_state_dict(state)
    assert fresh.infer(y).reliable is None
    old = vt.load(STORED / "format_1.pt")
    assert old.infer(torch.ones(old.operator.shape[0]), iterations=2).reliable is None


@pytest.mark.host
@JUNK_MAY_DIVERGE
@pytest.mark.parametrize("given", ["x", "y"])
def test_fit_records_it_under_a_sparse_prior_too(given):
    A, x, channel = torch.randn(64, 96) / 8, vt.sparse_signal((500, 96), 6), vt.AWGN(1e-3)
    y = channel.sample(x @ A.T)
    examples = {"x": x[:400]} if given == "x" else {"y": y[:400]}
    quick = {"effort": 0.03, "iterations": 8, "enable_progress_bar": False, "out": None}
    net = vamp_training.fit(
        A, **examples, channel=channel, prior=vt.BernoulliGaussian(0.1), **quick
    )
    reliable = net.infer(torch.cat([y[400:], y.std() * torch.randn(40, 64)])).reliable.float()
    assert reliable[:100].mean() > 0.9 and reliable[100:].mean() < 0.1


@pytest.mark.host
def test_the_command_line_reports_it_and_writes_samples(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (net, sensor), x = validated(), smooth(4)
    vt.save(net, "net.pt")
    np.save("y.npy", torch.cat([sensor(x), junk(sensor, 1)]))
    recover = "recover --measurements y.npy --out x.npy --overwrite --sample-count 7"
    assert main(f"{recover} --model net.pt --samples s.npy --chunk-size 2".split()) == 0
    printed = capsys.readouterr().out
    assert "4 of 5 signal(s) are reliable" in printed and "Signal(s) 5 are unreliable" in printed
    assert np.load("s.npy").shape == (7, 5, SIZE) and relative(np.load("s.npy")[0, :4], x) < 0.3
    np.save("A.npy", 2 * net.operator.to_dense())
    assert main(f"{recover} --model net.pt --matrix A.npy".split()) == 0
    assert "No verdict" in capsys.readouterr().out
    for flags, words in (
        ("--matrix A.npy --samples s.npy", "--model"),
        ("--model net.pt --samples s.csv", "three axes"),
    ):
        assert main(f"{recover} {flags}".split()) == 1 and words in capsys.readouterr().err


@pytest.mark.host
def test_it_can_be_exported(tmp_path, monkeypatch, capsys):
    import onnxruntime

    monkeypatch.chdir(tmp_path)
    A = torch.randn(64, 16) / 4
    net = vt.GLMVAMP(A, vt.Gaussian(), vt.Probit(1e-2), 2, init="prior")
    y = net.channel.sample(torch.randn(100, 16) @ A.T)
    vt.save(net, "net.pt")
    export = [
        "export",
        "--model",
        "net.pt",
        "--out",
        "net.onnx",
        "--outputs",
        "x",
        "variance",
        "reliable",
        "fit",
    ]
    assert main(export) == 1 and "fit_error_bars" in capsys.readouterr().err
    net.fit_error_bars(y)
    vt.save(net, "net.pt")
    assert main(export) == 0
    y = torch.cat([y[:3], torch.randn(2, 64).sign()])
    found, post = onnxruntime.InferenceSession("net.onnx").run(None, {"y": y.numpy()}), net.infer(y)
    assert found.pop(2).tolist() == post.reliable.tolist() == [True] * 3 + [False] * 2
    for value, wanted in zip(found, (post.mean, post.variance, post.fit), strict=True):
        assert relative(value, wanted) < 1e-3


@pytest.mark.host
def test_reproduce_uncertainty(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("vamp_cli.experiments.uncertainty._SIGNALS", 30)
    monkeypatch.setattr("vamp_cli.experiments.uncertainty._time_ratio", lambda *_: 1)
    np.savez("waves.npz", spectra=smooth(400))
    np.savez("set11.npz", portrait=(255 * photograph(16, 16)).byte().reshape(16, 16))
    np.savez("block_matrices.npz", half=torch.randn(32, 64))
    assert main(["reproduce", "uncertainty", "--data", ".", "--quick", "--out", "runs"]) == 0
    printed = capsys.readouterr().out
    row = next(line for line in printed.splitlines() if "signs" in line).replace("%", "").split("|")
    assert 75 < float(row[4]) < 98 and float(row[9]) > 80 and "Photographs at 50%" in printed
    assert (tmp_path / "runs/version_0/samples.png").exists()
