"""The solver, or the saved network, that the flags of `vamp recover` ask for."""

import sys
from argparse import Namespace
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

import vamp_torch as vt
from vamp_torch.io.arrays.cells import parse_number
from vamp_torch.io.arrays.options import ReadOptions
from vamp_torch.io.arrays.reading import read_array
from vamp_torch.io.arrays.tensors import to_matrix, to_operator, to_tensor, with_products
from vamp_torch.support.options import Option, reworded
from vamp_torch.support.progress import counting

from .recover_flags import CHANNELS, LISTS, OF_IMAGES, PARAMETERS, PRIORS, spelled
from .recover_pictures import Grid

# In place of the library's advice that only a user of Python could follow.
_REMEDIES = {
    "shared precisions": "Use --method vamp, or --method admm.",
    "no factorisation": "Drop --model, so that conjugate gradients can take it.",
    "complex operator": "give a complex --matrix",
    "real operator": "give real files, or another --prior or --channel",
    "own part": "It can be run only from Python.",
    "saved network": "pass it as --model",
    "finite estimate": "Try other units, or drop --float32.",
}


def given_parameters(options: Namespace) -> dict[str, Any]:
    """The parameter flags, checked against the chosen model."""
    given = {name: getattr(options, name) for name in PARAMETERS}
    given = {name: value for name, value in given.items() if value is not None}
    if options.model is not None:
        settings = "prior", "channel", "damping", "method", "intercept", "block"
        others = [name for name in settings if getattr(options, name)]
        if clashing := [*others, *given]:
            raise ValueError(f"--model brings its own settings: drop {spelled(clashing[0])}.")
        return {}
    prior, channel = _names(options)
    of_blocks = {"shape"} if options.block else set()
    for name in given.keys() - PRIORS[prior].keys() - CHANNELS[channel].keys() - of_blocks:
        raise ValueError(
            f"{spelled(name)} is no parameter of {prior} or {channel}: set --prior or --channel."
        )
    return {name: _listed(value) if name in LISTS else value for name, value in given.items()}


def _names(options: Namespace) -> tuple[str, str]:
    usual = "awgn" if options.prior in OF_IMAGES else "probit"  # Images are seldom of one bit.
    return options.prior or "bernoulli-gaussian", options.channel or usual


def takes_bits(options: Namespace, net: vt.GLMVAMP | None) -> bool:
    if net is None:
        return _names(options)[1] in ("probit", "logistic")
    return any(isinstance(part, vt.Probit | vt.Logistic) for part in net.channel.modules())


def in_flags(error: Exception, options: Namespace) -> str:
    """An error of the library, with the options that it names as this command's flags."""
    prior, channel = _names(options)

    def as_flag(option: Option) -> str:
        name, value, owner, _ = option
        if owner is not None and options.model is None:
            is_channel = isinstance(owner, type) and not issubclass(owner, vt.Prior)
            flags = CHANNELS[channel] if is_channel else PRIORS[prior]
            name = next((flag for flag, argument in flags.items() if argument == name), "")
        elif owner is not None:  # A part of a saved network, which no flag has set.
            name = ""
        if not hasattr(options, name):
            return _REMEDIES.get(name, str(option))
        value = ("yes" if value else "no") if isinstance(value, bool) else value
        return spelled(name) if value is None else f"{spelled(name)} {value}"

    return reworded(error, as_flag)


def _listed(text: str) -> Any:
    numbers = [parse_number(cell.strip()) for cell in text.split(",")]
    if None not in numbers:
        return numbers
    return to_tensor(read_array(text, ReadOptions()), torch.float64).flatten()


class Recovery(NamedTuple):
    """What turns a chunk of y and its mask into a result, and what checks them first."""

    infer: Callable[[Tensor, Tensor | None], vt.Posterior]
    check: Callable[[Tensor, Tensor | None], None]
    dtype: torch.dtype
    sample: Callable[[Tensor, Tensor | None], Tensor] | None = None


def by_solver(
    options: Namespace, given: dict[str, Any], matrix: Any, grid: Grid | None, complex_y: bool
) -> Recovery:
    (prior, channel), device = _names(options), torch.device(options.device)
    # In float64 the convolutions of the photograph prior are several times slower, for no gain.
    dtype = torch.float32 if options.float32 or prior == "photo" else torch.float64
    A = to_matrix(matrix)
    if grid is not None:
        inner = to_operator(matrix, dtype.to_complex() if complex_y else dtype)
        A = vt.Blocks(with_products(inner, options.products), grid.padded, grid.block)
        given = given | {"shape": grid.padded}
        if channel == "probit" and len(given.get("thresholds", ())) == matrix.shape[0] > 1:
            given["thresholds"] = torch.as_tensor(given["thresholds"]).repeat(grid.block_count)
    prior_options, channel_options = (
        {key: given[flag] for flag, key in flags.items() if flag in given}
        for flags in (PRIORS[prior], CHANNELS[channel])
    )
    solver = vt.Solver(
        A,
        prior,
        channel,
        tune=not options.no_tune,
        intercept=options.intercept,
        prior_options=prior_options,
        channel_options=channel_options,
        method=options.method or "auto",
        iterations=options.iterations,
        tol=options.tol,
        damping=options.damping,
        chunk_size=options.chunk_size,
        dtype=dtype,
        device=device,
        products=options.products and getattr(torch, options.products),
        progress=sys.stderr.isatty(),
    )
    print(f"Model: the {prior} prior and the {channel} channel.")
    for note in solver.notes(complex_y):
        print(note)
    is_complex = complex_y or matrix.dtype.kind == "c"
    return Recovery(solver, solver.check, dtype.to_complex() if is_complex else dtype)


def by_network(
    options: Namespace, net: vt.GLMVAMP, matrix: Any, grid: Grid | None, is_complex: bool
) -> Recovery:
    net, device = net.float() if options.float32 else net, torch.device(options.device)
    if options.matrix is not None:
        dtype = net.operator.anchor.dtype
        normalise = isinstance(net.operator, vt.Normalised)
        net.operator = to_operator(matrix, dtype.to_complex() if is_complex else dtype, normalise)
        if grid is not None:
            net.operator = vt.Blocks(net.operator, *grid)
        net.prior.check_size(net.operator.shape[1])
        net.channel.check_size(net.operator.shape[0])
    net.operator = with_products(net.operator, options.products)
    net, parts = net.to(device), (net.prior, net.channel)
    print(f"Model: {', '.join(f'{type(part).__name__}({part.extra_repr()})' for part in parts)}.")
    if not net.channel.fixes_scale:
        print("Signs carry no amplitude, so the scale of the estimate is arbitrary.")

    def infer(y: Tensor, mask: Tensor | None) -> vt.Posterior:
        iterations = options.iterations or net.iterations
        with counting(net.layers, "network", iterations, sys.stderr.isatty()):
            return net.infer(y, mask=mask, tol=options.tol, iterations=iterations)

    generator = torch.Generator().manual_seed(options.seed)

    def sample(y: Tensor, mask: Tensor | None) -> Tensor:
        return net.sample(y, options.sample_count, mask=mask, generator=generator)

    def check(y: Tensor, mask: Tensor | None) -> None:
        mask = None if mask is None else mask.to(device)
        net.channel.check_observed(y.to(device), net.channel.observed(mask))

    return Recovery(infer, check, net.operator.dtype, sample if options.samples else None)
