"""Modules that have moved. Pickles name them as they were, so the old names stay importable."""

import sys

from ..mimo import constellation, graph
from ..solving import rewritings
from ..support import floats

MOVED = {
    "priors.constellation": constellation,
    "priors.graph": graph,
    "solving.transforms": rewritings,
    "support.precision": floats,
}
sys.modules.update({f"vamp_torch.{name}": module for name, module in MOVED.items()})
