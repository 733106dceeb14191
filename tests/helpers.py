import re
import shutil
import sysconfig
from pathlib import Path

import lightning
import numpy as np
import torch
from matplotlib.cbook import get_sample_data
from PIL import Image
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import vamp_torch as vt

ROOT = Path(__file__).parents[1]
STORED = ROOT / "tests" / "stored"
TRACES_VIEWS = torch.__version__ >= "2.13"  # An older compiler breaks its graph at a module's view.
VAMP = shutil.which("vamp", path=sysconfig.get_path("scripts")) or shutil.which("vamp")


def array(tensor):
    return tensor.numpy(force=True)


def relative(value, wanted):
    value, wanted = (torch.as_tensor(each).detach().cpu() for each in (value, wanted))
    assert value.squeeze().shape == wanted.squeeze().shape, "broadcasting would hide this"
    return float((value - wanted).norm() / wanted.norm().clamp_min(1e-30))


def mean_db(errors):
    return float(vt.decibels(errors.detach().mean()))


def one_bit(rows=64, columns=16, signals=4, condition=10.0, dtype=torch.float32, **options):
    """A small one-bit problem: the network, x and y."""
    A = vt.random_matrix(rows, columns, condition, dtype=dtype)
    x = vt.sparse_signal((signals, columns), max(1, columns // 8), dtype=dtype)
    channel = vt.Probit(1e-3, 0.01)
    net = vt.GLMVAMP(A, vt.BernoulliGaussian(1 / 8), channel, **{"iterations": 5, **options})
    return net, x, channel.sample(x @ A.T)


def photograph(height, width):
    """A grey portrait from 0 to 1, flattened, which no weights of ours were trained on."""
    with Image.open(get_sample_data("grace_hopper.jpg", asfileobj=False)) as picture:
        side = min(512, 3 * max(height, width))
        grey = picture.convert("L").crop((256 - side // 2, 88, 256 + side // 2, 88 + side))
    return torch.tensor(np.asarray(grey.resize((width, height)))).flatten() / 255


def ten_pictures(parent):
    """A new folder of grey pictures, which are large enough to train on."""
    (folder := Path(parent, "pictures")).mkdir()
    for k in range(10):
        levels = (255 * photograph(96 + 8 * k, 120)).byte().reshape(-1, 120)
        Image.fromarray(levels.numpy()).save(folder / f"{k}.png")
    return folder


def psnr(estimate, x):
    return -mean_db((estimate - x).abs().square())


def disturb(module, size=0.1):
    """Move every parameter, as training would."""
    with torch.no_grad():
        for parameter in module.parameters():
            parameter += size * torch.randn_like(parameter)
    return module


def quiet_trainer(**options):
    """A Trainer that prints and writes nothing."""
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
    quiet |= {"enable_checkpointing": False, "accelerator": "cpu"}
    return lightning.Trainer(**quiet | options)


class Watch(TorchDispatchMode):
    """Records each operation, and the devices of its tensors."""

    def __init__(self):
        super().__init__()
        self.operations, self.devices, self.dtypes = [], set(), set()

    def __torch_dispatch__(self, operation, types, args=(), options=None):
        result = operation(*args, **(options or {}))
        self.operations.append(str(operation))
        self.devices |= {
            t.device.type for t in tree_leaves((args, result)) if isinstance(t, torch.Tensor)
        }
        self.dtypes |= {t.dtype for t in tree_leaves(result) if isinstance(t, torch.Tensor)}
        return result

    def reads(self):
        waiting = ("_local_scalar_dense", "nonzero", "masked_select", "aten.equal", "is_nonzero")
        return sum(any(name in operation for name in waiting) for operation in self.operations)


class Reads(TorchFunctionMode):
    """Counts what would wait for a GPU. On a CPU, `tolist` is no operation that `Watch` can see."""

    NAMES = re.compile("__(bool|float|int|index)__|item|tolist|numpy|cpu|nonzero|equal")
    count = 0

    def __torch_function__(self, function, types, args=(), options=None):
        self.count += bool(self.NAMES.fullmatch(getattr(function, "__name__", "")))
        return function(*args, **(options or {}))
