"""The MIMO detector, against enumeration and against Sionna."""

import itertools

import pytest
import torch
from helpers import TRACES_VIEWS, Watch, disturb, relative
from scipy import stats

import vamp_torch as vt
from vamp_cli.main import main
from vamp_training.data.mimo import Link, qam

pytestmark = pytest.mark.host
QPSK, QAM = qam(2), qam(4)
PSK = torch.polar(torch.ones(8), torch.arange(8) * torch.pi / 4)


def send(points, count, antennas, streams, noise_var, dtype=torch.complex64):
    """The symbols, y, h and a covariance with correlated noise."""
    h = torch.randn(count, antennas, streams, dtype=dtype) / antennas**0.5
    root = torch.eye(antennas) + 0.2 * torch.randn(count, antennas, antennas, dtype=dtype)
    symbols, root = torch.randint(len(points), (count, streams)), root * noise_var**0.5
    noise = root @ torch.randn(count, antennas, 1, dtype=dtype)
    return symbols, (h @ points.to(dtype)[symbols, None] + noise)[..., 0], h, root @ root.mH


def by_enumeration(points, h, log_likelihood, prior=None):
    """Exact LLRs. The likelihood takes z of shape (count, candidates, M)."""
    width = len(points).bit_length() - 1
    labels = torch.tensor([[int(bit) for bit in f"{k:0{width}b}"] for k in range(len(points))])
    every = torch.tensor(list(itertools.product(range(len(points)), repeat=h.shape[-1])))
    logs, bits = log_likelihood(points.cdouble()[every] @ h.cdouble().mT), labels[every]
    logs = logs[..., None, None]
    if prior is not None:
        logs = logs + (prior[:, None] * bits).sum((-2, -1), keepdim=True)
    return torch.sub(*(logs.where(bits == bit, -torch.inf).logsumexp(1) for bit in (1, 0)))


def gaussian(y, s):
    def log_likelihood(z):
        misfit = y[:, None] - z
        return -((misfit.conj() @ s.cdouble().inverse()) * misfit).sum(-1).real

    return log_likelihood


@pytest.mark.parametrize("points", [QAM, PSK, torch.tensor([1.0, -1])], ids=["QAM", "PSK", "BPSK"])
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_one_stream_is_exact(points, dtype):
    _, y, h, s = send(points, 30, 3, 1, 0.3, dtype)
    prior = 2 * torch.randn(30, 1, len(points).bit_length() - 1)
    detector = vt.MIMODetector(points).to(dtype.to_real())
    tolerance = 1e-3 if dtype == torch.complex64 else 1e-6
    assert relative(detector(y, h, s), by_enumeration(points, h, gaussian(y, s))) < tolerance
    wanted = by_enumeration(points, h, gaussian(y, s), prior)
    assert relative(detector(y, h, s, prior), wanted) < tolerance
    assert relative(vt.MIMODetector(points, extrinsic=True)(y, h, s, prior), wanted - prior) < 1e-3


@pytest.mark.parametrize(("points", "streams"), [(QPSK, 4), (QAM, 2), (PSK, 3)])
@pytest.mark.parametrize("with_prior", [False, True])
def test_small_systems_are_near_enumeration(points, streams, with_prior):
    _, y, h, s = send(points, 200, streams + 2, streams, 0.2)
    prior = torch.randn(200, streams, len(points).bit_length() - 1) if with_prior else None
    exact = by_enumeration(points, h, gaussian(y, s), prior)
    error = (vt.MIMODetector(points)(y, h, s, prior).sigmoid() - exact.sigmoid()).abs().mean()
    assert error < (0.04 if points is PSK else 0.02)  # A Gaussian fits a ring less well.


@pytest.mark.parametrize("edges", [[0.0], [-0.4, 0.0, 0.4]])
def test_converters_are_near_enumeration(edges):
    h, symbols = torch.randn(100, 10, 3, dtype=torch.cfloat) / 3, torch.randint(4, (100, 3))
    levels = vt.Quantized(edges, 0.1).sample((h @ QPSK[symbols, None])[..., 0])
    bounds, index = torch.tensor([-99, *edges, 99]), torch.view_as_real(levels).long()[:, None]

    def log_likelihood(z):
        low, high = ((bounds[index + k] - torch.view_as_real(z)) / 0.05**0.5 for k in (0, 1))
        return torch.tensor(stats.norm.cdf(high) - stats.norm.cdf(low) + 1e-300).log().sum((-2, -1))

    exact = by_enumeration(QPSK, h, log_likelihood).sigmoid()
    for own, given in ((0.0, 0.1), (0.1, 0.1), (0.1, 0.0)):
        receiver, y = vt.Quantized(edges, own), levels
        if len(edges) == 1:
            receiver, y = vt.Probit(own, thresholds=torch.zeros(10)), 2 * levels - 1 - 1j
        assert (vt.MIMODetector(QPSK, receiver)(y, h, given).sigmoid() - exact).abs().mean() < 0.015


def test_shapes_and_forms_of_the_noise():
    _, y, h, _ = send(QAM, 6, 4, 2, 0.1)
    detector = vt.MIMODetector(QAM)
    wanted = detector(y, h, 0.1)
    for s in (0.1 * torch.eye(4), torch.full((6,), 0.1), torch.full((6, 1), 0.1)):
        assert relative(detector(y, h, s), wanted) < 1e-5
    assert (
        relative(detector(y.view(2, 3, 4), h.view(2, 3, 4, 2), 0.1), wanted.view(2, 3, 2, 4)) < 1e-5
    )
    assert relative(detector(y[0].numpy(), h[0].numpy(), 0.1), wanted[0]) < 1e-3
    assert relative(vt.MIMODetector(5 * QAM)(y * 1e-6, h * 2e-7, 1e-13), wanted) < 1e-3
    assert detector(y[:0], h[:0], 0.1).shape == (0, 2, 4)
    logits = vt.MIMODetector(QAM, output="symbol")(y, h, 0.1)
    assert (
        relative(logits[..., 8:].logsumexp(-1) - logits[..., :8].logsumexp(-1), wanted[..., 0])
        < 1e-4
    )
    assert vt.MIMODetector([1.0, -1])([0.3], [[2.0]], 0.5).item() == pytest.approx(-2.4, rel=1e-4)


@pytest.mark.parametrize("noise_var", [0, 1e-30, 1e-9, 1e-4, 1e9])
@pytest.mark.parametrize("shape", [(8, 4), (3, 5)])
@pytest.mark.parametrize("receiver", [None, vt.Probit(0), vt.Quantized([-1.0, 0, 1], 0)], ids=str)
def test_llrs_are_finite_at_any_snr(noise_var, shape, receiver):
    symbols, y, h, _ = send(QPSK, 50, *shape, noise_var)
    y = y if receiver is None else receiver.sample(y)
    llrs = vt.MIMODetector(QPSK, receiver)(y, h, noise_var)
    assert llrs.isfinite().all()
    if noise_var < 1:
        right = ((llrs[..., 0] > 0) == (symbols > 1)).float().mean()
        assert right == 1 if receiver is None and shape == (8, 4) else right > 0.65


def test_awkward_inputs_that_work():
    symbols, y, h, _ = send(QPSK, 20, 5, 3, 0.0)
    h[..., 1] = 0
    y, jammer = (h @ QPSK[symbols, None])[..., 0], torch.randn(20, 5, 1, dtype=torch.cfloat)
    llrs = vt.MIMODetector(QPSK)(y + 3 * jammer[..., 0], h, 9 * jammer @ jammer.mH)
    assert torch.equal(llrs[:, ::2, 0] > 0, symbols[:, ::2] > 1) and llrs[:, 1].abs().max() < 1e-3
    certain = torch.full((3, 2), torch.inf)
    assert (vt.MIMODetector(QPSK)(y, h, 1.0, certain) > 1000).all()
    assert vt.MIMODetector(PSK[:3], output="symbol")(y, h, 1.0).shape == (20, 3, 3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"s": torch.ones(4, 4).triu()}, "not Hermitian"),
        ({"s": 2 * torch.ones(4, 4) - torch.eye(4)}, "negative eigenvalue"),
        ({"s": -1.0}, "negative"),
        ({"s": torch.ones(2, 4)}, "diag_embed"),
        ({"y": torch.ones(2, 3)}, "a row for each antenna"),
        ({"y": torch.full((2, 4), torch.nan)}, "NaN"),
        ({"prior": torch.ones(2, 3, 4)}, "prior has shape"),
        ({"points": PSK[:6]}, "power of two"),
        ({"receiver": vt.AWGN(1.0)}, "on_parts"),
        ({"receiver": vt.Probit(0), "y": torch.full((2, 4), 0.5 + 1j)}, "±1"),
        ({"receiver": vt.Probit(0), "s": torch.ones(4, 4)}, "uncorrelated"),
    ],
)
def test_refusals(change, message):
    given = {"y": torch.full((2, 4), 1 + 1j), "h": torch.randn(2, 4, 3), "s": 1.0} | change
    with pytest.raises(ValueError, match=message):
        vt.MIMODetector(given.pop("points", QPSK), given.pop("receiver", None))(**given)


@pytest.mark.parametrize("receiver", [None, vt.Quantized([-0.5, 0, 0.5], 0.0)], ids=str)
def test_it_is_a_network_like_any(receiver, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    _, y, h, _ = send(QPSK, 5, 4, 2, 0.3)
    y, s = (
        y if receiver is None else receiver.sample(y),
        0.3 * torch.eye(4).cfloat().repeat(5, 1, 1),
    )
    detector = vt.MIMODetector(QPSK, receiver, 2, learn=True, hidden=4)
    assert relative(detector(y, h, s), vt.MIMODetector(QPSK, receiver, 2)(y, h, s)) < 1e-5
    for parameter in (detector.raw_damping, detector.refiner.readout.weight):
        parameter.data += 0.1 * torch.randn_like(parameter)
    wanted, prior = detector(y, h, s), torch.randn(5, 2, 2)
    vt.save(detector, "net.pt")
    assert torch.equal(vt.load("net.pt")(y, h, s), wanted)
    if receiver is not None:  # Either way traces it whole, and exporting this one is slow.
        compiled = torch.compile(detector, fullgraph=TRACES_VIEWS, backend="eager")
        assert relative(compiled(y, h, s, prior), detector(y, h, s, prior)) < 1e-4
    else:
        assert main(["export", "--model", "net.pt", "--out", "net.pt2", "--link", "4", "2"]) == 0
        assert relative(torch.export.load("net.pt2").module()(y, h, s), wanted) < 1e-3
    inputs = [each.to("meta") for each in (y, h, s, prior)]
    on_meta = vt.load("net.pt", "meta")
    with Watch() as watch:
        on_meta(*inputs)
    assert watch.devices == {"meta"}


def test_gradients():
    _, y, h, _ = send(QPSK, 1, 3, 2, 1.0, torch.complex128)
    detector = vt.MIMODetector(QPSK, iterations=3, learn=True, hidden=3).double()
    disturb(detector.refiner)
    inputs = y, h, torch.tensor(1.0).double(), torch.randn(2, 2).double()
    assert torch.autograd.gradcheck(detector, [x.requires_grad_() for x in inputs], fast_mode=True)


def test_the_shipped_config_trains_and_resumes(tmp_path, capsys):
    short = "--data.steps_per_epoch=15 --data.validation_size=200 --data.test_size=2000"
    line = f"fit --config mimo --out {tmp_path} {short} --model.hidden=8 --model.lr=0.1".split()
    assert main([*line, "--trainer.max_epochs=2"]) == 0
    printed = capsys.readouterr().out.splitlines()
    before, after = (float(row.split()[3]) for row in printed if "trained " in row)
    assert after < 0.95 * before and vt.load(tmp_path / "version_0/best.pt").hidden == 8
    resume = f"--resume={tmp_path}/version_0/last.ckpt"
    assert main([*line, resume, "--trainer.max_epochs=2"]) == 0
    assert main([*line, resume, "--data.link.antennas=9"]) == 1


def test_beside_sionna():
    mapping = pytest.importorskip("sionna.phy.mapping")
    from sionna.phy.mimo import MaximumLikelihoodDetector

    from vamp_cli.experiments import mimo

    for bits in (2, 4, 6):
        assert relative(qam(bits), mapping.Constellation("qam", bits).points) < 1e-6
    _, y, h, s = send(QAM, 9, 3, 1, 0.5)
    theirs = MaximumLikelihoodDetector("bit", "app", 1, "qam", 4)(y, h, s)
    assert relative(vt.MIMODetector(QAM)(y, h, s), theirs) < 1e-3
    for case, count, share in ((1, 600, 0.7), (6, 200, 0.1)):
        link = mimo.CASES[case].link
        sent, *received = link.draw(count, torch.Generator().manual_seed(0))
        detectors = mimo._detectors(link)
        ours, ep = (
            (detectors[n](*received) != sent).sum() for n in ("MIMODetector", "Sionna's EP")
        )
        assert ours < share * ep


def test_in_sionnas_coded_link_a_second_pass_helps():
    pytest.importorskip("sionna")
    from vamp_cli.experiments.coded import block_errors

    errors = block_errors(Link(8, 8, 4, 15.5), 60, torch.Generator().manual_seed(0))
    assert errors["MIMODetector, second pass"] < errors["MIMODetector"] < errors["Sionna's EP"]
    assert errors["MIMODetector"] < errors["Sionna's LMMSE"]


@pytest.mark.parametrize("gains", [(1e3, 1, 1, 1), (3e3, 3e3, 1, 1), (1e4, 100, 1, 1)])
@pytest.mark.parametrize("noise", [0.01, 0.01 * (torch.eye(8, device="cpu") + 0.1).cfloat()])
def test_weak_users_beside_strong_ones(gains, noise):
    points, sent = qam(4), torch.randint(16, (100, 4))
    h = torch.randn(100, 8, 4, dtype=torch.cfloat) * torch.tensor(gains)
    y = vt.AWGN(0.01).sample((h @ points.to(h)[sent, None])[..., 0])
    found = vt.MIMODetector(points.to(h), output="symbol", hard_out=True)(y, h, noise)
    assert found.dtype == torch.int32 and torch.equal(found.long(), sent)


def test_hard_decisions_are_saved_and_are_the_signs(tmp_path):
    h, y = torch.randn(20, 4, 2, dtype=torch.cfloat), torch.randn(20, 4, dtype=torch.cfloat)
    vt.save(vt.MIMODetector(qam(4), hard_out=True), tmp_path / "hard.pt")
    hard = vt.load(tmp_path / "hard.pt", h.device)(y, h, 0.1)
    assert torch.equal(hard, (vt.MIMODetector(qam(4).to(h))(y, h, 0.1) > 0).float())


@pytest.mark.host
def test_sionnas_constellation_is_taken_as_it_is_sent():
    mapping = pytest.importorskip("sionna.phy.mapping")
    options = {"normalize": True, "center": True, "device": "cpu"}
    custom = mapping.Constellation("custom", 4, points=3 * qam(4) + 1, **options)
    bits, h = torch.randint(2, (50, 8)).float(), torch.randn(50, 8, 2, dtype=torch.cfloat)
    y = (h @ mapping.Mapper(constellation=custom, device="cpu")(bits)[..., None])[..., 0]
    assert torch.equal(vt.MIMODetector(custom, hard_out=True)(y, h, 0.01).flatten(1), bits)


@pytest.mark.host
def test_the_exported_detector_moves_no_input(tmp_path):
    vt.save(vt.MIMODetector(qam(2), iterations=1), tmp_path / "net.pt")
    assert (
        main(f"export --model {tmp_path}/net.pt --out {tmp_path}/net.pt2 --link 4 2".split()) == 0
    )
    program = torch.export.load(tmp_path / "net.pt2").module().to("meta")
    shapes = (3, 4), (3, 4, 2), (3, 4, 4)
    assert program(*(torch.ones(s, dtype=torch.cfloat, device="meta") for s in shapes)).is_meta
