"""The time and the memory that `solve` takes for photographs of growing size, at 10%."""

import resource
import time

import numpy as np
import torch
from sklearn.datasets import load_sample_image

import vamp_torch as vt

SIDE = 33
SHAPES = (264, 264), (1023, 1023), (3003, 4026)


def measure(matrix: torch.Tensor, grey: np.ndarray, height: int, width: int) -> None:
    A = vt.Blocks(matrix, (height, width), (SIDE, SIDE))
    mirrored = np.pad(grey, ((0, height), (0, width)), "reflect")[:height, :width]
    y, start = A(torch.tensor(mirrored).flatten() / 255), time.process_time()
    post = vt.solve(A, y, vt.photo_prior((height, width)), vt.AWGN(1e-5))
    seconds, megapixels = time.process_time() - start, height * width / 1e6
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9  # Linux counts KiB.
    print(
        f"{megapixels:.2f} megapixels: {seconds / megapixels:.0f} s for each, in "
        f"{int(post.iterations)} iterations; the process has taken up to {peak:.2f} GB.",
        flush=True,
    )


if __name__ == "__main__":
    torch.manual_seed(0)
    torch.set_num_threads(1)
    for shape in SHAPES:
        measure(torch.randn(109, SIDE**2), load_sample_image("china.jpg")[..., 1], *shape)
