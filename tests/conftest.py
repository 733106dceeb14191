import gc
import os
import re

import pytest
import torch
from hypothesis import Phase, settings
from torch.overrides import TorchFunctionMode

settings.register_profile(
    "quick",
    max_examples=25,
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.generate],
)
settings.load_profile("quick")

if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="the device to test on, such as cuda")
    parser.addoption("--seed", type=int, default=0, help="to try statistical tests on other draws")


def pytest_configure(config):
    config.addinivalue_line("markers", "host: makes its tensors on the CPU, whatever --device is")
    if config.getoption("--device").startswith("cuda") and not torch.cuda.is_available():
        raise pytest.UsageError("--device cuda was asked for, but no GPU is available.")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """An older torch's fake CUDA tensors need a driver."""
    try:
        return (yield)
    except (RuntimeError, AssertionError) as error:
        if re.search("NVIDIA driver|CUDA driver", str(error)) and torch.__version__ < "2.13":
            pytest.skip("with no GPU, it needs torch 2.13")
        raise


def pytest_collection_finish():
    gc.freeze()  # Otherwise each collection of garbage walks all that has been imported.


@pytest.fixture(autouse=True)
def device(request):
    """Seeds the test, and makes the device under test the default one."""
    chosen = torch.device(request.config.getoption("--device"))
    # Plain pickle leaves sparse tensors there, which the next test's torch.load would warn of.
    torch._utils._sparse_tensors_to_validate.clear()
    torch.manual_seed(request.config.getoption("--seed"))
    if chosen.type == "cpu" or request.node.get_closest_marker("host"):
        yield chosen
    else:
        with chosen:
            yield chosen


class _DrawingOnTheCPU(TorchFunctionMode):
    def __torch_function__(self, function, types, arguments=(), options=None):
        options = options or {}
        if function not in (torch.randn, torch.rand) or options.get("generator") is not None:
            return function(*arguments, **options)
        wanted = options.get("device") or torch.empty(()).device
        return function(*arguments, **options | {"device": "cpu"}).to(wanted)


@pytest.fixture
def same_draws():
    """A GPU's generator would draw another problem than the one that a test's bounds are for."""
    with _DrawingOnTheCPU():
        yield
