"""All that `fit` returns can be deployed, and `vamp export` checks what it wrote."""

import shlex
from pathlib import Path

import pytest
import torch
from helpers import relative
from model_cases import FITTED_PRIORS, MODELS, as_fit_builds

import vamp_torch as vt
from vamp_cli.commands import export
from vamp_cli.deploying.checking import simulated
from vamp_cli.experiments import decoders
from vamp_cli.main import main

pytestmark = pytest.mark.host
# `fit` gives a StationaryPrior only to Blocks, and a NeuralPrior only to other operators.
KINDS = [(prior, False) for prior in FITTED_PRIORS if prior != "stationary"]
KINDS += [(prior, True) for prior in FITTED_PRIORS if prior != "neural"]


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.compiler.reset()


@pytest.mark.exports
@pytest.mark.parametrize(("prior", "in_blocks"), KINDS)
@torch.no_grad()
def test_each_kind_is_one_graph_and_runs_in_onnx_runtime_with_its_verdict(prior, in_blocks):
    net, x, y = as_fit_builds(prior, 1, in_blocks)
    net.fit_error_bars(y, x)
    vt.save(net, "net.pt")
    command = "export --model net.pt --out net.onnx --outputs x variance reliable fit"
    assert main(command.split()) == 0
    session, post = pytest.importorskip("onnxruntime").InferenceSession("net.onnx"), net.infer(y)
    mean, variance, reliable, fit = map(torch.tensor, session.run(None, {"y": y.numpy()}))
    assert relative(mean, post.mean) < 1e-3 and relative(variance, post.variance) < 1e-3
    assert relative(fit, post.fit) < 1e-3 and torch.equal(reliable, post.reliable)
    empty = session.run(None, {"y": y[:0].numpy()})
    assert [each.shape for each in empty] == [(0, 16), (0, 16), (0,), (0,)]
    y[1] *= 3
    mean, _, reliable, _ = map(torch.tensor, session.run(None, {"y": y[:3].numpy()}))
    assert mean.isnan().all(-1).tolist() == [False, True, False] and not reliable[1]
    y[1] /= 3
    assert relative(torch.compile(net, fullgraph=True, backend="eager")(y), post.mean) < 1e-3


def test_a_program_with_a_verdict_names_no_device_and_gives_nan_for_a_bad_signal():
    net, x, y = as_fit_builds("sparse", 1)
    net.fit_error_bars(y, x)
    vt.save(net, "net.pt")
    assert (
        main(shlex.split("export --model net.pt --out net.pt2 --outputs x variance reliable")) == 0
    )
    module, post = torch.export.load("net.pt2").module(), net.infer(y[:3])
    y[1] = 255 * (y[1] > 0)
    mean, variance, reliable = module(y[:3])
    assert relative(variance[::2], post.variance[::2]) < 1e-5 and not reliable[1]
    assert mean[1].isnan().all() and variance[1].isnan().all()
    assert all(each.is_meta for each in module.to("meta")(y.to("meta")))


def test_a_large_onnx_file_has_its_weights_beside_it_under_its_own_name(monkeypatch, capsys):
    monkeypatch.setattr("torch.onnx._internal.exporter._onnx_program._LARGE_MODEL_THRESHOLD", 0)
    vt.save(net := vt.VAMP(torch.randn(40, 30), vt.Gaussian(), 0.1, 1), "net.pt")
    assert main(shlex.split("export --model net.pt --out net.onnx")) == 0
    assert {path.name for path in Path().iterdir()} == {"net.pt", "net.onnx", "net.onnx.data"}
    assert "net.onnx.data" in capsys.readouterr().out
    session, y = pytest.importorskip("onnxruntime").InferenceSession("net.onnx"), torch.randn(2, 40)
    assert relative(session.run(None, {"y": y.numpy()})[0], net(y)) < 1e-4
    assert session.run(None, {"y": y[:0].numpy()})[0].shape == (0, 30)


@pytest.mark.parametrize(
    "fault", [lambda x: 1.05 * x, lambda x: x * torch.nan, lambda x: x * (len(x) > 1)]
)
def test_a_file_that_gives_other_answers_is_not_kept(fault, monkeypatch, capsys, tmp_path):
    net = as_fit_builds("sparse")[0]
    vt.save(net, "net.pt")

    def written(program, form, path, names):
        path.write_text("wrong")
        return lambda y: [fault(net(y))]

    monkeypatch.setattr(export, "program_of", lambda *_: None)
    monkeypatch.setattr(export, "written", written)
    assert main(["export", "--model", "net.pt", "--out", "net.pt2"]) == 1
    assert "differs from the network's" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["net.pt"]


@pytest.mark.parametrize("name", MODELS)
def test_any_network_has_measurements_to_be_checked_on(name):
    operator, prior, channel = MODELS[name]()
    for each in prior, vt.Gaussian():
        net = vt.GLMVAMP(operator, each, channel, 1)
        y = simulated(net, 5)
        assert y.shape == (5, 16) and net(y).isfinite().all()


def test_a_users_own_network_is_timed_beside_its_limit(capsys):
    vt.save(net := as_fit_builds("sparse", 1)[0], "net.pt")
    assert main(["bench", "--model", "net.pt", "--no-compile", "--rounds", "1"]) == 0
    rows = [line.split("|")[2:-1] for line in capsys.readouterr().out.splitlines()[-2:]]
    assert [int(row[0]) for row in rows] == [1, 256]
    assert [["x)" in cell for cell in row[2:]] for row in rows] == [[True, False, False, True]] * 2
    # A layer has two products with U and two with V. All signals share the start's two.
    with torch.no_grad():
        counted = decoders._operations(net, decoders.simulated(net, 2), 10)
    assert counted == (2 * 10 + 1) * 2 * (64 * 16 + 16 * 16)
