"""Facts of this process that a compiler cannot trace, and is to take as constants.

Marking them imports the compiler, so `fact` imports this module only while one is tracing.
"""

from collections.abc import Callable

import torch


@torch.compiler.assume_constant_result
def as_constant(read: Callable[[], bool]) -> bool:
    return read()
