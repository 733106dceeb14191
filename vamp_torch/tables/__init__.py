"""What serves the estimators alone."""

import sys

from . import prediction

sys.modules["vamp_torch.solving.prediction"] = prediction  # Release 0.3 pickled it under this name.
