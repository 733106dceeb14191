import os

import pytest
import torch
from denoiser_cases import CASES
from helpers import disturb, one_bit

import vamp_torch as vt


class Own(vt.Prior):
    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.tensor(0.5))

    def forward(self, r, precision):
        return self.gain * r.tanh(), self.gain / precision / 2


class Trap:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "net.pt"


@pytest.mark.parametrize("name", [name for name in CASES if name != "LikelihoodChannel"])
def test_every_part_comes_back(name, path, device):
    part = CASES[name].make()
    prior, channel = (part, vt.AWGN(0.1)) if isinstance(part, vt.Prior) else (vt.Gaussian(), part)
    A = torch.randn(6, 4, dtype=torch.complex64 if name == "QAM" else torch.float32)
    net = disturb(vt.GLMVAMP(A, prior, channel, 2, damping=0.8, learn=True, init="spectral"))
    vt.save(net, path)
    assert torch.load(path, weights_only=True)["version"] == 1
    loaded = vt.load(path, device)
    torch.testing.assert_close(loaded.state_dict(), net.state_dict(), rtol=0, atol=0)
    assert torch.equal(loaded(torch.ones(6)), net(torch.ones(6)))


def test_settings_come_back(path, device):
    plain, _, y = one_bit(dtype=torch.float64)
    prior = vt.PlugIn(disturb(vt.CNNDenoiser(1, 4, 3)), (1, 4, 4), probes=2)
    net = vt.VAMP(
        plain.operator, prior, 0.1, 3, learn="prior", tied=True, init=plain.infer(y).messages
    ).eval()
    vt.save(net, path)
    state = torch.get_rng_state()
    loaded = vt.load(path, device)
    assert torch.equal(torch.get_rng_state(), state)
    assert (type(loaded), loaded.learn, loaded.tied) == (vt.VAMP, ("prior",), True)
    assert loaded.layers[0] is loaded.layers[2]
    assert torch.equal(loaded(y), net(y))


def test_the_operator_is_stored_once(path):
    vt.save(one_bit(512, 128, iterations=20)[0], path)
    assert path.stat().st_size < 1.2 * 4 * (512 * 128 + 128 * 128)


def test_own_classes_are_asked_for(path, device):
    A = torch.randn(6, 4)
    operator = vt.MatrixFree(lambda x: x @ A.T, lambda z: z @ A, A.shape)
    net = disturb(vt.VAMP(operator, Own(), 0.1, 3, learn=True))
    vt.save(net, path)
    with pytest.raises(ValueError, match=r"prior=Own\(...\)"):
        vt.load(path, operator=operator)
    assert torch.equal(vt.load(path, device, operator=operator, prior=Own())(A[:, 0]), net(A[:, 0]))


def test_a_failed_write_leaves_the_earlier_file(path, monkeypatch):
    net = one_bit()[0]
    vt.save(net, path)
    before = path.read_bytes()

    def fail(contents, file):
        file.write(b"half")
        raise KeyboardInterrupt

    monkeypatch.setattr(torch, "save", fail)
    with pytest.raises(KeyboardInterrupt):
        vt.save(net, path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_loading_runs_no_code(path):
    torch.save({"format": Trap(path.parent / "sprung")}, path)
    with pytest.raises(ValueError, match="could run code"):
        vt.load(path)
    assert not (path.parent / "sprung").exists()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda record: record.update(version=2), "version 2.*upgrade"),
        (lambda record: record.pop("format"), "not a network"),
        (lambda record: record["state"].popitem(), "damaged"),
        (lambda record: record["network"].update({"class": "load"}), "damaged"),
        (
            lambda record: record["network"]["arguments"].update(iterations=10**9),
            "more than the file holds",
        ),
    ],
)
def test_spoilt_files_are_refused(spoil, message, path):
    vt.save(one_bit()[0], path)
    record = torch.load(path, weights_only=True)
    spoil(record)
    torch.save(record, path)
    with pytest.raises(ValueError, match=message):
        vt.load(path)


def test_truncated_and_oversized_files_are_refused(path):
    vt.save(one_bit()[0], path)
    with pytest.raises(ValueError, match="past the limit"):
        vt.load(path, most_bytes=1000)
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(ValueError, match="truncated"):
        vt.load(path)


def test_a_small_file_cannot_ask_for_a_huge_denoiser(path):
    vt.save(vt.VAMP(torch.randn(4, 4), vt.PlugIn(vt.CNNDenoiser(1, 2, 1), (1, 2, 2)), 0.1), path)
    record = torch.load(path, weights_only=True)
    record["network"]["arguments"]["prior"]["arguments"]["denoiser"]["arguments"]["hidden"] = 60_000
    torch.save(record, path)
    with pytest.raises(ValueError, match="more than the file holds"):
        vt.load(path)
