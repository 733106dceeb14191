"""Every public name is explained in full, and its example runs."""

import doctest
import inspect
import re

import pytest
import torch
from helpers import ROOT
from interface import public_objects

import vamp_torch as vt
from vamp_training import data
from vamp_training.module import VAMPModule

pytestmark = pytest.mark.host
PUBLIC = public_objects()


class Checker(doctest.OutputChecker):
    """Numbers need agree only to the digits that torch prints."""

    NUMBER = re.compile(r" *-?\d+\.?\d*(?:e[-+]?\d+)?")

    def check_output(self, want, got, flags):
        if super().check_output(want, got, flags):
            return True
        wanted, found = ([float(n) for n in self.NUMBER.findall(text)] for text in (want, got))
        same_text = self.NUMBER.sub("#", want) == self.NUMBER.sub("#", got)
        return same_text and found == pytest.approx(wanted, abs=1e-4)


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"torch": torch, "vt": vt, "data": data, "VAMPModule": VAMPModule}
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), names, name, None, 0)
    failed, attempted = doctest.DocTestRunner(Checker(), False, doctest.ELLIPSIS).run(test)
    assert attempted > 0 and failed == 0


@pytest.mark.parametrize("name", PUBLIC)
def test_every_argument_is_explained(name):
    item = PUBLIC[name]
    if inspect.isclass(item) and issubclass(item, Warning):
        return
    explained = set(re.findall(r"^    \**(\w+):", inspect.cleandoc(item.__doc__), re.MULTILINE))
    parameters = inspect.signature(item).parameters.values()
    assert {p.name for p in parameters if p.name not in ("args", "kwargs")} <= explained


def test_the_reference_lists_every_name():
    pages = (ROOT / "docs" / "reference").glob("*.md")
    text = "".join(page.read_text(encoding="utf-8") for page in pages)
    text = text.replace("automatic.fit.fit", "fit")  # mkdocstrings cannot follow a lazy import.
    assert set(re.findall(r"^::: (\S+)", text, re.MULTILINE)) == set(PUBLIC)
