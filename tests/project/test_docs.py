"""The examples in the README and the manual run, and print what their comments say."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from helpers import ROOT

import vamp_torch as vt
from vamp_cli.main import build_parser, main
from vamp_training.fitting import Experiment

pytestmark = pytest.mark.host
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def pages_with(language):
    pages = [page for page in PAGES if blocks(page, language)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pages_with("python")
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    printed = []
    names = {"print": printed.append}
    for block in blocks(page, "python"):
        printed.clear()
        torch.manual_seed(0)
        exec(block, names)
        claims = re.findall(r"print\(.*# .*?(below|above) (-?[\d.]+)", block)
        for value, (side, bound) in zip(printed, claims, strict=True):
            value = float(torch.as_tensor(value).detach())
            assert value < float(bound) if side == "below" else value > float(bound), block


@pages_with("sh")
def test_commands(page, tmp_path, monkeypatch):
    """Those that take seconds are run. Those that take minutes have their flags checked."""
    monkeypatch.chdir(tmp_path)
    A = vt.random_matrix(64, 16)
    z = vt.sparse_signal((3, 16), 2) @ A.T
    np.save("A.npy", A)
    np.save("y.npy", z.sign())
    np.save("X.npy", torch.randn(20, 16))
    np.savetxt("y.csv", vt.AWGN(1e-4).sample(z).T, delimiter=",")
    scipy.io.savemat("data.mat", {"A": A.numpy(), "y": z.T.numpy() > 0})
    vt.save(vt.GLMVAMP(A, vt.BernoulliGaussian(0.1), vt.Probit(1e-4), 2), "net.pt")
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    for line in (line for line in lines if line.startswith("vamp ")):
        arguments = shlex.split(line, comments=True)[1:]
        options, rest = build_parser().parse_known_args(arguments)
        if options.command in ("recover", "export"):
            assert main([*arguments, "--overwrite"]) == 0, line
        elif options.command == "fit" and "version_0/config.yaml" not in line:
            Experiment(rest)  # It refuses an unknown config or key.
        elif options.command == "compare":
            Experiment(["--config", options.config, *rest])
        else:
            assert options.command == "fit" or not rest, line


@pages_with("yaml")
def test_configs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    A, x = vt.random_matrix(64, 16), vt.sparse_signal((40, 16), 2)
    scipy.io.savemat("data.mat", {"A": A.numpy(), "X": x.numpy(), "Y": (x @ A.T).numpy() > 0})
    for block in blocks(page, "yaml"):
        Path("own.yaml").write_text(block)
        short = "--trainer.max_epochs=1", "--data.steps_per_epoch=2"
        assert main(["fit", "--config", "own.yaml", *short]) == 0


def test_links_lead_somewhere_and_every_name_is_documented():
    texts = {page: page.read_text(encoding="utf-8") for page in PAGES}
    for page, text in texts.items():
        for target in re.findall(r"\]\(([^)#]+)", text):
            assert (page.parent / target).exists(), (page, target)
    guide = "".join(text for page, text in texts.items() if "reference" not in page.name)
    assert set(vt.__all__) - set(re.findall(r"(?:`vt\.|`|vt\.)(\w+)", guide)) == set()
