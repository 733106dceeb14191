"""The flags of `vamp recover`."""

import argparse

# For each of `solve`'s names: the argument that each of its flags sets.
PRIORS = {
    "bernoulli-gaussian": {"rate": "rate", "mean": "mean", "var": "var"},
    "gaussian": {"mean": "mean", "var": "var"},
    "mixture": {"weights": "weights", "means": "means", "vars": "vars"},
    "discrete": {"values": "values", "weights": "probs"},
    "laplace": {"prior_scale": "scale"},
    "non-negative": {"rate": "rate", "prior_scale": "scale"},
    "l1": {"weight": "weight"},
    "wavelets": {"shape": "shape", "non_negative": "non_negative"},
    "photo": {"shape": "shape", "photo_weights": "weights"},
}
OF_IMAGES = "wavelets", "photo"
_NOISE = {"noise_var": "noise_var"}
CHANNELS = {
    "probit": {**_NOISE, "flip_prob": "flip_prob", "thresholds": "thresholds", "mode": "mode"},
    "awgn": _NOISE,
    "logistic": {"channel_scale": "scale", "mode": "mode"},
    "quantized": {**_NOISE, "thresholds": "thresholds", "mode": "mode"},
    "outliers": {**_NOISE, "outlier_var": "outlier_var", "outlier_prob": "outlier_prob"},
    "poisson": {name: name for name in ("gain", "background", "link", "mode")},
    "magnitude": _NOISE,
}
LISTS = ("weights", "means", "vars", "values", "thresholds")
_WORDS = {"mode": ("mmse", "map"), "link": ("linear", "exp")}
PARAMETERS = tuple(
    dict.fromkeys(flag for flags in (*PRIORS.values(), *CHANNELS.values()) for flag in flags)
)


def spelled(name: str) -> str:
    return "--" + name.replace("_", "-")


def add_to(parser: argparse.ArgumentParser) -> None:
    files = parser.add_argument_group(
        "files",
        "NumPy, torch, MATLAB, Octave, HDF5, Matrix Market, LIBSVM, xlsx or delimited text, also "
        "gzipped. FILE:NAME picks a variable or columns, and FILE:-NAME leaves columns out.",
    )
    files.add_argument("--matrix", metavar="FILE", help="A, with one row for each measurement")
    files.add_argument(
        "--block", type=int, nargs="+", metavar="SIZE", help="A measures each such block of --shape"
    )
    files.add_argument(
        "--measurements", metavar="FILE", required=True, help="y: one signal or many"
    )
    files.add_argument(
        "--out", metavar="FILE", required=True, help="the estimate, laid out as y is; or a .png"
    )
    files.add_argument("--variances", metavar="FILE", help="write the posterior variances too")
    files.add_argument("--samples", metavar="FILE", help="with --model: write posterior samples")
    files.add_argument("--plot", metavar="FILE", help="draw the first estimates (.png, .pdf, .svg)")
    files.add_argument("--overwrite", action="store_true", help="replace existing output")
    files.add_argument("--signals", choices=("rows", "columns"), help="how they lie in a square y")
    files.add_argument("--decimal", choices=("point", "comma"), help="the decimal mark in text")
    for flag, doubt in (
        ("--index-column", "is the first column an index?"),
        ("--heading", "is a first row of numbers a heading?"),
        ("--complex-columns", "are the columns of y real and imaginary parts?"),
        ("--bit-strings", "is a cell such as 1011 four bits?"),
        ("--totals", "are rows that seem to sum up the others to be left out?"),
    ):
        files.add_argument(flag, choices=("yes", "no"), help=doubt)
    files.add_argument(
        "--packed-bits", choices=("big", "little"), help="y has 8 bits a byte, this end first"
    )
    files.add_argument("--keep-equal-column", action="store_true", help="a column of A may equal y")
    files.add_argument("--nan-is-missing", action="store_true", help="skip NaN entries of y")
    files.add_argument(
        "--max-gib",
        type=float,
        default=8.0,
        help="largest array to read (%(default)s)",
    )

    model = parser.add_argument_group(
        "model", "Parameters are where self-tuning starts; with --no-tune they stay as given."
    )
    model.add_argument("--model", metavar="FILE", help="a saved network, in place of the rest")
    model.add_argument("--prior", choices=PRIORS, help="(bernoulli-gaussian)")
    model.add_argument("--channel", choices=CHANNELS, help="(probit: one bit; awgn for images)")
    model.add_argument("--intercept", action="store_true", help="fit z = A x + b, and print b")
    model.add_argument("--no-tune", action="store_true", help="switch self-tuning off")
    for name in PARAMETERS:
        takers = "for " + ", ".join(k for k, flags in (PRIORS | CHANNELS).items() if name in flags)
        if name in LISTS:
            model.add_argument(spelled(name), metavar="A,B,...|FILE", help=takers)
        elif name == "shape":
            model.add_argument("--shape", type=int, nargs="+", metavar="SIZE", help=takers)
        elif name == "photo_weights":
            model.add_argument(spelled(name), metavar="FILE", help="from vamp train-photo-prior")
        elif name == "non_negative":
            model.add_argument("--non-negative", action="store_true", default=None, help=takers)
        elif name in _WORDS:
            model.add_argument(spelled(name), choices=_WORDS[name], help=takers)
        else:
            model.add_argument(spelled(name), type=float, metavar="X", help=takers)

    run = parser.add_argument_group("run")
    run.add_argument(
        "--method", choices=("auto", "vamp", "entry", "admm", "block"), help="run only this (auto)"
    )
    run.add_argument("--iterations", type=int, help="at most (200; 2000 for MAP; a network's own)")
    run.add_argument("--tol", type=float, help="relative change to stop at (1e-3; 1e-8 for MAP)")
    run.add_argument("--damping", type=float, help="the weight of the new message (adaptive)")
    run.add_argument("--chunk-size", type=int, help="signals to work on at once (by their size)")
    run.add_argument("--sample-count", type=int, default=19, help="for each signal (%(default)s)")
    run.add_argument("--seed", type=int, default=0, help="of the samples (%(default)s)")
    run.add_argument("--device", default="cpu", help="cpu, cuda or cuda:N")
    run.add_argument("--float32", action="store_true", help="faster than the default float64")
    run.add_argument(
        "--products", choices=("bfloat16",), help="faster still, for errors above -40 dB"
    )
