"""Compilation, export, function transforms, and what can be shown of CUDA with no GPU."""

import copy
import subprocess
import sys
import zipfile
from functools import partial

import pytest
import torch
from helpers import Reads, Watch, disturb, mean_db, one_bit, relative
from model_cases import MODELS
from torch._dynamo.testing import CompileCounter
from torch._subclasses.fake_tensor import FakeTensorMode

import vamp_torch as vt
from vamp_cli.deploying.writing import program_of
from vamp_cli.experiments import paper
from vamp_cli.main import main
from vamp_torch.operators import transforms


@pytest.fixture(params=MODELS)
def net(request):
    return vt.GLMVAMP(*MODELS[request.param](), 2, learn=True, init="prior").eval()


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


def test_forward_and_backward_on_the_meta_device(net):
    net = net.to("meta")
    with Watch() as watch:
        net(torch.ones(3, 16, device="meta")).abs().sum().backward()
    assert watch.devices == {"meta"}
    assert all(p.grad.is_meta for p in net.parameters())


@pytest.mark.host
def test_forward_on_fake_cuda_tensors(net):
    """torch's autograd engine needs a real driver, so the backward pass is shown on meta only."""
    with FakeTensorMode(), torch.no_grad():
        tensors = dict(net.named_parameters()) | dict(net.named_buffers())
        fakes = {
            name: torch.empty(t.shape, dtype=t.dtype, device="cuda") for name, t in tensors.items()
        }
        with Watch() as watch:
            estimate = torch.func.functional_call(net, fakes, torch.ones(3, 16, device="cuda"))
    assert estimate.device.type == "cuda"
    assert watch.devices == {"cuda"}


def test_a_layer_reads_nothing_back(net):
    y = torch.ones(3, 16, dtype=net.operator.dtype)
    messages = net.infer(y).messages
    with Watch() as watch:
        net.layers[0](messages, y, net.operator)
    assert watch.reads() == 0 and torch.float64 not in watch.dtypes


@pytest.mark.filterwarnings("ignore::vamp_torch.ConvergenceWarning")
def test_forward_and_infer_read_the_device_once(net):
    y, mask = torch.ones(3, 16, dtype=net.operator.dtype), torch.arange(16) > 1
    warm = net.infer(y).messages
    for call in net, net.infer, partial(net.infer, iterations=5, trace=True):
        for options in {}, {"mask": mask}, {"init": warm}:
            with Watch() as watch, Reads() as reads:
                call(y, **options)
            assert reads.count == 1 and watch.reads() == 0


def test_the_whole_network_is_one_graph(net):
    y = torch.ones(3, 16)
    net.prior = vt.Gaussian()  # After two layers, a threshold would leave only zeros to compare.
    assert relative(torch.compile(net, fullgraph=True, backend="eager")(y), net(y)) < 1e-4


def test_compiling_does_not_grow_with_depth_or_batch_sizes():
    net, _, y = one_bit(signals=40, iterations=30, learn=True)
    counter = CompileCounter()
    net.compile(backend=counter, fullgraph=True)
    with torch.no_grad():
        net(y[:5])
        assert counter.frame_count == 3  # The start, the layer and the end.
        for size in (7, 9, 33, 40):
            net(y[:size])
        assert counter.frame_count == 6
        with pytest.raises(ValueError, match="±1"):
            net(y * 2)


def test_the_compiled_network_gives_the_same_values(tmp_path):
    net, _, y = one_bit(learn=True)
    expected, tuned = disturb(net)(y), net.infer(y, tune=True).mean
    net.compile(fullgraph=True)
    with torch.no_grad():
        assert relative(net(y), expected) < 1e-4
        assert relative(net(y[:1]), expected[:1]) < 1e-4
        changed = copy.deepcopy(net)
        for layer in changed.layers:
            layer.prior.rate = 0.9
        assert relative(changed(y), expected) > 1e-2
        assert relative(net.infer(y, tune=True).mean, tuned) < 1e-3


@pytest.mark.parametrize("depth", [4, 22])
def test_function_transforms(depth):
    A, y = torch.randn(12, 6, dtype=torch.float64), torch.randn(3, 12, dtype=torch.float64)
    net = vt.GLMVAMP(A, vt.BernoulliGaussian(0.4), vt.AWGN(0.5), depth, learn=True, tied=True)
    assert relative(torch.func.vmap(net)(y), net(y)) < 1e-10
    direction = torch.randn_like(y)
    difference = (net(y + 1e-6 * direction) - net(y - 1e-6 * direction)) / 2e-6
    assert relative(torch.func.jvp(net, (y,), (direction,))[1], difference) < 1e-6
    gradients = torch.func.vmap(torch.func.grad(lambda y: net(y).sum()))(y)
    assert relative((gradients * direction).sum(), difference.sum()) < 1e-6


def test_per_signal_gradients_of_a_one_bit_network():
    net, _, y = one_bit(learn=True, tied=True)
    parameters = {name: p.detach() for name, p in net.named_parameters()}
    gradient = torch.func.grad(
        lambda values, y: torch.func.functional_call(net, values, y).square().sum()
    )
    each = torch.func.vmap(gradient, (None, 0))(parameters, y)
    net(y).square().sum().backward()
    assert (
        relative(
            torch.stack([g.sum() for g in each.values()]),
            torch.stack([p.grad for p in net.parameters()]),
        )
        < 1e-3
    )


@pytest.mark.host
@pytest.mark.parametrize("suffix", [".pt2", ".onnx"])
def test_export_with_a_dynamic_batch(suffix, tmp_path):
    operator, x, y = paper.draw(100, 40, torch.Generator().manual_seed(0))
    net = disturb(vt.GLMVAMP(operator, *paper.model(), 3, learn=True), 0.02)
    vt.save(net, tmp_path / "net.pt")
    path = str(tmp_path / f"net{suffix}")
    assert main(["export", "--model", str(tmp_path / "net.pt"), "--out", path]) == 0
    if suffix == ".onnx":
        session = pytest.importorskip("onnxruntime").InferenceSession(path)

        def exported(y):
            return torch.tensor(session.run(None, {"y": y.numpy()})[0])
    else:
        exported = torch.export.load(path).module()
    for size in (1, 40):
        errors = [mean_db(vt.debiased_nmse(each(y[:size]), x[:size])) for each in (net, exported)]
        assert errors[1] == pytest.approx(errors[0], abs=0.05)


@pytest.mark.host
@pytest.mark.parametrize("condition", [1, 1e6])
def test_tf32_products_cost_little_by_emulation(condition, monkeypatch):
    operator, x, y = paper.draw(condition, 100, torch.Generator().manual_seed(0))
    net = vt.GLMVAMP(operator, *paper.model(), damping=0.8)
    full = net(y)

    def rounded(values):
        return ((values.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)

    monkeypatch.setattr(transforms, "times", lambda rows, matrix: rounded(rows) @ rounded(matrix))
    emulated = net(y)
    assert not torch.equal(full, emulated)
    errors = [mean_db(vt.debiased_nmse(estimate, x)) for estimate in (full, emulated)]
    assert errors[1] == pytest.approx(errors[0], abs=0.1)


@pytest.mark.host
def test_the_library_needs_only_torch_and_no_compiler(tmp_path):
    vt.save(one_bit()[0], tmp_path / "net.pt")
    script = (
        "import sys, torch, vamp_torch as vt; vt.load(sys.argv[1])(torch.ones(64));"
        "heavy = {'lightning', 'scipy', 'matplotlib', 'torchvision', 'torch._dynamo'};"
        "print(heavy & set(sys.modules))"
    )
    output = subprocess.check_output([sys.executable, "-c", script, tmp_path / "net.pt"], text=True)
    assert output.strip() == "set()"


@pytest.mark.host
@pytest.mark.parametrize("name", ["one bit", "few bits", "learned", "any noise"])
def test_an_exported_program_moves_to_another_device(name, tmp_path):
    net, y = vt.GLMVAMP(*MODELS[name](), 1, init="prior").eval(), torch.ones(3, 16)
    torch.export.save(program_of(net, (y,)), tmp_path / "net.pt2")
    module = torch.export.load(tmp_path / "net.pt2").module()
    assert relative(module(y), net(y)) < 1e-4
    assert module.to("meta")(y.to("meta")).is_meta


@pytest.mark.host
def test_a_compiled_package_and_a_refusal(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    A, y = torch.randn(12, 6), torch.randn(5, 12)
    vt.save(net := vt.VAMP(A, vt.BernoulliGaussian(0.5), 0.5, 2), "net.pt")
    assert main(["export", "--model", "net.pt", "--out", "net.pt2", "--aot"]) == 0
    package = torch._inductor.aoti_load_package("net.pt2")
    assert relative(package(y), net(y)) < 1e-4 and relative(package(y[:1]), net(y[:1])) < 1e-4
    assert package(y.index_fill(0, torch.tensor(1), torch.nan)).isnan().any(-1).nonzero() == 1
    if "AVX2" in capsys.readouterr().out:  # Then it must hold no instruction of AVX-512.
        with zipfile.ZipFile("net.pt2") as archive:
            (library,) = (archive.extract(k) for k in archive.namelist() if k.endswith(".so"))
        code = subprocess.check_output(["objdump", "-d", library], text=True)
        assert "%ymm" in code and "%zmm" not in code
    vt.save(vt.VAMP(A.to_sparse(), vt.Gaussian(), 0.5, 2), "sparse.pt")
    assert main(["export", "--model", "sparse.pt", "--out", "sparse.pt2"]) == 1
    assert "conjugate gradients" in capsys.readouterr().err


def test_the_whole_stack_compiles_as_one_graph_and_is_still_checked():
    net, _, y = one_bit(iterations=3)
    wanted, counter = net(y), CompileCounter()
    net.compile(backend=counter, fullgraph=True, whole=True)
    assert relative(net(y), wanted) < 1e-4
    assert counter.frame_count == 2  # The start, and all the rest.
    assert torch.equal(copy.deepcopy(net)(y), wanted)
    with pytest.raises(ValueError, match="±1"):
        net(2 * y)


@pytest.mark.parametrize(
    "options",
    [
        {"mode": "reduce-overhead"},
        {"mode": "max-autotune"},
        {"backend": "cudagraphs"},
        {"options": {"triton.cudagraphs": True}},
    ],
    ids=str,
)
def test_torchs_own_cuda_graphs_are_never_asked_for(options, monkeypatch):
    (net, _, y), asked = one_bit(), []
    monkeypatch.setattr(torch, "compile", lambda call, **given: asked.append(given) or call)
    net.compile(**options)
    net(y)
    for given in asked:
        settings = given.get("options") or torch._inductor.list_mode_options(
            given.get("mode") or "default"
        )
        assert not settings.get("triton.cudagraphs") and given.get("backend") != "cudagraphs"
    assert len(asked) > 1


@pytest.mark.host
def test_an_export_that_onnx_runtime_cannot_open_is_refused(tmp_path, capsys):
    prior = vt.PlugIn(vt.CNNDenoiser(1, 2, 2), (1, 2, 2))
    vt.save(vt.VAMP(torch.randn(3, 4).double(), prior, 0.1, 1), tmp_path / "net.pt")
    assert main(["export", f"--model={tmp_path}/net.pt", f"--out={tmp_path}/net.onnx"]) == 1
    assert "float32" in capsys.readouterr().err and not (tmp_path / "net.onnx").exists()
