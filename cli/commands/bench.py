"""`vamp bench`."""

import platform
from argparse import Namespace

import torch

import vamp_torch as vt
from vamp_torch.support.checks import require_count

from ..experiments import agreement, decoders, on_a_gpu, waits
from ..experiments.scale import peak_megabytes, scale_rows
from ..experiments.speed import inference_rows, training_rows
from ..output import load_model, print_table, require_device


def run(options: Namespace) -> None:
    device, rounds = (
        require_device(options.device),
        require_count("--rounds", options.rounds),
    )
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.machine()
    print(f"torch {torch.__version__} on {device} ({name}), {torch.get_num_threads()} threads.\n")
    if options.scale:
        print_table(scale_rows(device))
        return
    if options.decoders or options.model is not None:
        _time_decoders(options.model, device, not options.no_compile, rounds)
        return
    is_check = options.checks_device and not (options.training or options.whole)
    is_brief = is_check and not options.full
    if is_check:
        _check(device)
    if is_check and device.type == "cuda":
        print("\nThe paper's problem, 20 layers: milliseconds a call.")
        print_table(on_a_gpu.rows(device, not options.no_compile, rounds))
        if is_brief:
            return
    before, compiled = peak_megabytes(device), not (options.no_compile or is_brief)
    if options.training:
        print("Training 10 layers on 64 signals.")
        print_table(training_rows(device, compiled, rounds))
    else:
        print(
            "\nThe paper's problem in float32: microseconds a signal an iteration (over the floor)."
        )
        print_table(inference_rows(device, compiled, rounds, options.whole))
    if not (options.training or options.whole or is_brief):
        print("\nSet-up, other channels, learned priors and solvers.")
        print_table(waits.rows(device, rounds))
    peak = peak_megabytes(device)
    print(f"\nPeak memory: {peak:.0f} MB, which is {peak - before:.0f} MB above the start.")
    if not (options.training or options.whole or is_brief):
        _time_decoders(None, device, compiled, rounds)


def _time_decoders(model: str | None, device: torch.device, compiled: bool, rounds: int) -> None:
    nets = decoders.like_fits() if model is None else {model: load_model(model, vt.GLMVAMP)}
    print("\nDecoders: milliseconds a call (over the limit, which is what their products need).")
    print_table(decoders.rows(nets, device, compiled, rounds))


def _check(device: torch.device) -> None:
    if failed := [row[0] for row in print_table(agreement.rows(device)) if "FAILED" in row]:
        raise ValueError(
            f"On {device}, these do not agree with the CPU: {', '.join(failed)}. Run them on the "
            "CPU, and please report it."
        )
