"""The commands, as a user runs them."""

import csv
import errno
import itertools
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
import yaml
from helpers import STORED, VAMP, disturb, mean_db, relative

import vamp_torch as vt
from vamp_cli.experiments import on_a_gpu, scale, speed
from vamp_cli.main import main
from vamp_training.shipped import config_path

pytestmark = pytest.mark.host
CONFIG = STORED / "config.yaml"
RECOVER = "recover --matrix A.npy --measurements y.npy --out x.npy"


@pytest.fixture
def problem(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("VAMP_DEBUG", raising=False)
    A = vt.random_matrix(400, 60, 5, dtype=torch.float64)
    x = vt.sparse_signal((3, 60), 4, dtype=torch.float64)
    y = vt.Probit(1e-6, 0.01).sample(x @ A.T)
    np.save("A.npy", A)
    np.save("y.npy", y)
    return A, x, y


def vamp(line):
    return main(line.split())


def test_recover_with_no_flags(problem, capsys, device):
    assert vamp(f"{RECOVER} --variances v.csv --plot x.png --device {device}") == 0
    assert mean_db(vt.debiased_nmse(np.load("x.npy"), problem[1])) < -25
    assert np.loadtxt("v.csv", delimiter=",").shape == (3, 60)
    assert Path("x.png").read_bytes().startswith(b"\x89PNG")
    printed = capsys.readouterr().out
    assert all(
        part in printed for part in ("400 x 60", "channel.flip_prob", "3 of 3 signal(s) converged")
    )


def test_layouts_alphabets_and_chunks_give_the_same_result(problem):
    A, _, y = problem
    assert vamp(RECOVER) == 0
    expected = np.load("x.npy")
    scipy.io.savemat("all.mat", {"A": A.numpy(), "Y": y.T.numpy() > 0})
    assert (
        vamp("recover --matrix all.mat:A --measurements all.mat:Y --out x.mat --chunk-size 2") == 0
    )
    assert relative(scipy.io.loadmat("x.mat")["x"], expected.T) < 1e-6
    for shape, wanted in (((400,), (60,)), ((1, 400), (1, 60)), ((400, 1), (60, 1))):
        np.save("y.npy", y[1].reshape(shape).to(torch.int8))
        assert vamp(f"{RECOVER} --overwrite") == 0
        assert relative(np.load("x.npy"), expected[1].reshape(wanted)) < 1e-6
        assert np.load("x.npy").shape == wanted


@pytest.mark.parametrize(
    ("flags", "channel", "dtype"),
    [
        ("--channel awgn", vt.AWGN(1e-4), torch.float64),
        ("--channel awgn --prior gaussian --float32", vt.AWGN(1e-5), torch.complex128),
        ("--channel awgn --prior laplace", vt.AWGN(1e-5), torch.float64),
        ("--channel outliers --prior non-negative", vt.OutlierNoise(1e-4, 1, 0.05), torch.float64),
        (
            "--channel quantized --thresholds=-0.1,0,0.1",
            vt.Quantized([-0.1, 0, 0.1], 1e-5),
            torch.float64,
        ),
        ("--channel magnitude", vt.Magnitude(1e-5), torch.complex128),
        ("--channel awgn --prior l1 --weight 1 --noise-var 0.01", vt.AWGN(1e-5), torch.float64),
        (
            "--channel poisson --link exp --gain 1e4 --no-tune",
            vt.Poisson(1e4, link="exp"),
            torch.float64,
        ),
        ("", vt.Probit(1e-5), torch.complex128),
    ],
)
def test_other_models(flags, channel, dtype, problem):
    A, x = problem[0].to(dtype), problem[1].abs().to(dtype)
    A = vt.random_matrix(400, 60, 5, dtype=dtype) if dtype.is_complex else A
    np.save("A.npy", A)
    np.save("y.npy", channel.sample(x @ A.T))
    assert vamp(f"{RECOVER} {flags}") == 0
    assert mean_db(vt.debiased_nmse(np.load("x.npy"), x)) < -20


def test_missing_entries_and_unequal_columns(problem, capsys):
    A, x, y = problem
    scales = torch.logspace(-1, 0, 60)
    np.save("A.npy", A * scales)
    np.save("y.npy", y.where(torch.arange(400) % 9 > 0, torch.nan))
    assert vamp(f"{RECOVER} --nan-is-missing") == 0
    assert mean_db(vt.debiased_nmse(np.load("x.npy") * scales.numpy(), x).median()) < -25
    assert "differ in norm" in capsys.readouterr().out


def test_a_saved_network(problem):
    A, _, y = problem
    net = disturb(
        vt.GLMVAMP(A.flip(1), vt.BernoulliGaussian(0.1), vt.Probit(1e-4, 0.01), 5, learn=True)
    )
    vt.save(net, "net.pt")
    assert vamp("recover --model net.pt --measurements y.npy --out own.npy") == 0
    assert relative(np.load("own.npy"), net(y)) < 1e-9
    assert vamp(f"{RECOVER} --model net.pt") == 0
    assert relative(np.load("x.npy"), net(y, operator=A)) < 1e-9


def test_a_run_that_does_not_converge_says_what_to_try(problem, capsys):
    assert vamp(f"{RECOVER} --iterations 2") == 0
    assert "1, 2, 3 did not converge.\nTry: more iterations" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{RECOVER} --matrix gone.npy", "gone.npy does not exist"),
        (f"{RECOVER} --matrix empty.npy", "is empty"),
        (f"{RECOVER} --matrix notes.pdf", "unknown extension"),
        (f"{RECOVER} --measurements short.npy", "signals of length 400"),
        (f"{RECOVER} --measurements square.npy", "--signals rows or --signals columns"),
        (f"{RECOVER} --measurements levels.npy", "±1"),
        (f"{RECOVER} --model newer.pt", "version 2"),
        (f"{RECOVER} --model newer.pt --rate 0.1", "drop --rate"),
        (f"{RECOVER} --device cuda:99", "CUDA"),
        (f"{RECOVER} --out nowhere/x.npy", "folder nowhere does not exist"),
        (f"{RECOVER} --out short.npy", "--overwrite"),
        (f"{RECOVER} --out y.npy --overwrite", "is an input"),
        (f"{RECOVER} --out x.xlsx", "end its name with"),
        (f"{RECOVER} --rate 2", "rate must be in (0, 1)"),
        (f"{RECOVER} --gain 2", "--gain is no parameter"),
        (f"{RECOVER} --channel quantized", "needs --thresholds"),
        (f"{RECOVER} --max-gib 1e-6", "--max-gib"),
        ("fit --config misspelt.yaml", "iteratons"),
        ("fit --config notes.pdf", "Bad configuration"),
        ("fit --config gone.yaml", "flipped_bits"),
        (f"fit --config {CONFIG} --out A.npy/runs", "Cannot write"),
        (f"fit --config {CONFIG} --resume newer.pt", "not a checkpoint"),
        (f"fit --config {CONFIG} --model.prior=os.system", "denylist"),
        ("export --model A.npy --out net.onnx", "not a torch.save file"),
    ],
)
def test_a_fault_gets_one_line(line, message, problem, capsys):
    Path("empty.npy").touch()
    Path("notes.pdf").write_text("%PDF")
    Path("misspelt.yaml").write_text(CONFIG.read_text().replace("iterations", "iteratons"))
    for name, array in (
        ("short", np.ones(7)),
        ("square", np.ones((400, 400))),
        ("levels", np.arange(400)),
    ):
        np.save(name, array)
    torch.save({"format": "vamp-torch network", "version": 2}, "newer.pt")
    before = set(Path().iterdir())
    assert vamp(line) == 1
    (printed,) = capsys.readouterr().err.strip().splitlines()
    assert message in printed and "VAMP_DEBUG" not in printed
    assert set(Path().iterdir()) == before


@pytest.mark.parametrize(
    ("fault", "code"), [(KeyboardInterrupt(), 130), (OSError(errno.ENOSPC, "No space left"), 1)]
)
def test_an_interrupt_or_a_full_disk_leaves_earlier_output(fault, code, problem, monkeypatch):
    Path("x.npy").write_bytes(b"earlier")

    def fail(file, *arguments, **options):
        file.write(b"half")
        raise fault

    monkeypatch.setattr(np, "save", fail)
    assert vamp(f"{RECOVER} --overwrite --iterations 2") == code
    assert Path("x.npy").read_bytes() == b"earlier"
    assert {path.name for path in Path().iterdir()} == {"A.npy", "y.npy", "x.npy"}


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", VAMP, "recover", "--help"]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--measurements" in run.stdout
    assert not any(f" {name}\n" in run.stderr for name in ("torch", "numpy", "lightning"))


def test_demo(tmp_path, capsys):
    assert vamp(f"demo --quick --out {tmp_path}") == 0
    assert vt.load(tmp_path / "version_0/best.pt").iterations == 10
    assert (tmp_path / "version_0/demo.png").exists()
    rows = [line.split("|") for line in capsys.readouterr().out.splitlines() if "| 10 " in line]
    errors = {row[2].strip(): float(row[4].split()[0]) for row in rows}
    assert errors["wrong model, trained"] < errors["wrong model, untrained"] - 0.5 < -25


def test_reproduce(tmp_path):
    assert vamp(f"reproduce --quick --draws 2 --out {tmp_path}") == 0
    folder = tmp_path / "version_0"
    assert len(list(folder.glob("*.png"))) == len(list(folder.glob("*.csv"))) == 2
    rows = csv.DictReader((folder / "by_condition.csv").read_text().splitlines())
    easy = [float(row["mean_db"]) for row in rows if row["condition"] == "1"]
    assert easy == pytest.approx([-36] * 4, abs=4)


PLUG_IN = """
model:
  prior:
    class_path: vamp_torch.PlugIn
    init_args: {denoiser: {class_path: vamp_torch.CNNDenoiser}, shape: [1, 28, 28], var: 0.1}
"""


@pytest.mark.parametrize("changes", ["model: {}", PLUG_IN], ids=["neural", "plug-in"])
def test_compare_on_images(changes, tmp_path, capsys):
    pytest.importorskip("deepinv")
    settings = yaml.safe_load(Path(config_path("digits_one_bit")).read_text())
    settings["model"] |= yaml.safe_load(changes)["model"]
    (config := tmp_path / "digits.yaml").write_text(yaml.safe_dump(settings))
    small = (
        f"--config {config} --model.iterations=2 --model.pretrain_steps=2 "
        "--trainer.max_epochs=1 "
        "--data.steps_per_epoch=3 --data.validation_size=2 --data.test_size=8 --data.batch_size=2"
    )
    assert vamp(f"fit {small} --out {tmp_path}") == 0
    model, picture = tmp_path / "version_0/best.pt", tmp_path / "side.png"
    assert vamp(f"compare {small} --model {model} --picture {picture} --deepinv") == 0
    (row,) = (line for line in capsys.readouterr().out.splitlines() if "unfolded PGD" in line)
    assert float(row.split("|")[2].split()[0]) > 8  # A grey image gives 6 dB.
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_compare_tunes_its_baselines(capsys):
    assert vamp(f"compare --config {CONFIG} --model {CONFIG.parent / 'format_1.ckpt'}") == 0
    rows = [line.split("|") for line in capsys.readouterr().out.splitlines()[2:]]
    errors = {row[1].strip(): float(row[2].split()[0]) for row in rows}
    assert errors["true model"] < errors["the paper's algorithm"] > errors["best untrained"]


def test_the_benchmark_compares_equal_work(device, monkeypatch):
    monkeypatch.setattr(speed, "ITERATIONS", 3)
    *timings, accuracy = speed.inference_rows(device, compiled=False, rounds=1)
    assert [row[0] for row in timings] == ["batch", "1", "32", "256"]
    assert float(accuracy[2]) == pytest.approx(float(accuracy[3]), abs=0.3)  # bfloat16
    assert float(accuracy[2]) == pytest.approx(float(accuracy[4]), abs=0.05)
    assert float(scale._recover("RandomDCT", 4096, 20, device)[-1]) < -25


def test_the_gpus_table_has_jax_beside_it(device):
    """In a process of its own, since JAX's threads forbid a later fork."""
    program = f"""
import json, torch
from vamp_cli.experiments import on_a_gpu, speed

speed.ITERATIONS, on_a_gpu.BATCHES = 3, (4,)
print(json.dumps(list(on_a_gpu.rows(torch.device("{device}"), compiled=False, rounds=1))))
assert not torch.backends.cuda.matmul.allow_tf32
"""
    _, *rows = json.loads(subprocess.check_output([sys.executable, "-c", program]))
    assert [row[0] for row in rows] == ["float32", "TF32"]
    for row in rows:
        ours, theirs = map(float, row[-1].split(";"))
        assert ours == pytest.approx(theirs, abs=0.15) and ours < -10 and float(row[4]) > 0


@pytest.mark.parametrize("table", [speed.inference_rows, speed.training_rows])
def test_each_network_of_the_benchmark_is_on_its_device(table, monkeypatch):
    def race(entrants, *_):
        results = [run() for run in entrants.values()]
        assert all(each.is_meta for each in results if torch.is_tensor(each))
        return dict.fromkeys(entrants, 1.0)

    monkeypatch.setattr(speed, "ITERATIONS", 1)
    monkeypatch.setattr(speed, "race", race)
    # Lightning has no meta device.
    monkeypatch.setattr("vamp_cli.experiments.lightning_steps.seconds_a_step", lambda *_: 1.0)
    monkeypatch.setattr(torch.optim, "Adam", lambda weights, **_: torch.optim.SGD(weights))
    assert len(list(itertools.islice(table(torch.device("meta"), False, 1), 2))) == 2


def test_the_benchmark_checks_a_device_before_it_times_it(device, monkeypatch, capsys):
    monkeypatch.setattr(speed, "ITERATIONS", 1)
    monkeypatch.setattr(on_a_gpu, "_rival", lambda *_: {})
    assert vamp(f"bench --device {device} --rounds 1 --no-compile") == 0
    printed = capsys.readouterr().out
    assert printed.count("| ok ") == 23 and printed.index("MIMODetector") < printed.index("eager")

    results = iter([torch.ones(2), torch.tensor([1.0, 1.1]), torch.ones(2)])
    paths = {"wrong": lambda _: next(results), "raising": lambda _: next(results)}
    monkeypatch.setattr("vamp_cli.experiments.agreement._paths", paths.items)
    assert vamp(f"bench --device {device}") == 1
    assert "do not agree with the CPU: wrong, raising" in capsys.readouterr().err


def test_the_other_experiments_run(tmp_path, capsys, monkeypatch):
    pytest.importorskip("deepinv"), pytest.importorskip("sionna")
    from vamp_cli.experiments import coded, mimo, structured

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(structured, "FAMILIES", {"Gaussian": structured.FAMILIES["Gaussian"]})
    monkeypatch.setattr(mimo, "CASES", mimo.CASES[5:6])
    monkeypatch.setattr(coded, "_PANELS", {k: links[-1:] for k, links in coded._PANELS.items()})
    prior = vt.PlugIn(vt.CNNDenoiser(hidden=2, scales=1), (1, 2, 2), mean=0.5, var=0.1)
    vt.save(vt.VAMP(torch.eye(4), prior, 1.0, tied=True), "net.pt")
    for name, row, low, high in (
        ("matrices", "noise: Gaussian", -50, -28),
        ("restoration --model net.pt", "Gaussian blur", 18, 35),
        ("mimo", "64 x 8", -1, 0.03),
        ("coded", "16 x 8", -1, 0.1),
    ):
        assert vamp(f"reproduce {name} --quick") == 0
        (line,) = (line for line in capsys.readouterr().out.splitlines() if row in line)
        assert low < float([cell for cell in line.split("|") if cell.strip()][-1].split()[0]) < high
