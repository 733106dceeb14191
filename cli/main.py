"""The `vamp` command. Nothing heavy is imported before a subcommand runs, so help is quick."""

import argparse
import importlib
import io
import os
import re
import signal
import sys
import threading
from collections.abc import Sequence
from typing import Any, NoReturn

from .commands import recover_flags

_EXPECTED = (ValueError, TypeError, OSError, FloatingPointError, MemoryError, ImportError)
_TO_SAVE_MEMORY = {
    "recover": "Lower --chunk-size, pass --float32, or save A as a sparse matrix.",
    "fit": "Lower --data.batch_size, or pass --model.checkpoint=true.",
}
_TAKES_CONFIG = ("fit", "compare")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"vamp: error: {message} (see {self.prog} --help)\n")


class _DeviceToCheck(argparse.Action):
    def __call__(self, parser: Any, options: Any, device: Any, flag: Any = None) -> None:
        options.device, options.checks_device = device, True


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="vamp", description="Recover x from y ~ p(y | A x) with GLM-VAMP.")
    commands = parser.add_subparsers(dest="command", required=True, metavar="command")

    def command(name: str, summary: str, **options: Any) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=summary, description=summary, allow_abbrev=False, **options
        )

    demo = command("demo", "solve the paper's problem, then train a network from bits alone")
    demo.add_argument("--out", default="runs/demo", help="results go in a new folder below this")
    demo.add_argument("--quick", action="store_true", help="few signals and steps, as a check")

    recover_flags.add_to(command("recover", "estimate x from a matrix and measurements in files"))
    command("fit", "train a network: vamp fit --config flipped_bits", add_help=False)

    photos = command("train-photo-prior", "train the weights of photo_prior on your own pictures")
    photos.add_argument("folder", help="holds the pictures, of which a tenth is held out")
    photos.add_argument("--out", default="runs/photo-prior", help="a run that is there goes on")
    photos.add_argument("--steps", type=int, default=16000, help="as for our own weights")
    photos.add_argument("--batch-size", type=int, default=16, help="crops in a step")
    photos.add_argument("--hidden", type=int, default=32, help="channels at the finest level")
    photos.add_argument("--device", default="cpu", help="cpu, cuda or cuda:N")

    compare = command(
        "compare", "score a trained network beside untrained ones, on a config's data"
    )
    compare.add_argument("--config", required=True, help="the file, or a shipped config's name")
    compare.add_argument("--model", required=True, help="the trained network")
    compare.add_argument("--picture", help="for images: draw examples in this .png file")
    compare.add_argument(
        "--deepinv", action="store_true", help="for images: train deepinv's PGD too"
    )
    compare.add_argument("--overwrite", action="store_true", help="replace an existing picture")

    export = command("export", "write a saved network for deployment")
    export.add_argument("--model", required=True, help="a file of vamp_torch.save or vamp fit")
    export.add_argument("--out", required=True, help="a .onnx or a .pt2 (torch.export) file")
    export.add_argument(
        "--aot", action="store_true", help="make the .pt2 a compiled AOTInductor package"
    )
    export.add_argument(
        "--link", nargs=2, type=int, metavar=("M", "S"), help="a detector's antennas and streams"
    )
    export.add_argument(
        "--outputs",
        nargs="+",
        choices=("x", "variance", "reliable", "fit"),
        default=["x"],
        help="what the file gives, in this order (x)",
    )
    export.add_argument("--device", default="cpu", help="where a .pt2 is to run: cpu or cuda")
    export.add_argument("--overwrite", action="store_true", help="replace an existing file")

    bench = command("bench", "time the network beside its matrix products")
    bench.add_argument(
        "--device",
        default="cpu",
        action=_DeviceToCheck,
        help="check it against the CPU, and time it briefly",
    )
    bench.set_defaults(checks_device=False)
    bench.add_argument("--full", action="store_true", help="with --device: time everything")
    bench.add_argument("--no-compile", action="store_true", help="skip what needs a C++ compiler")
    bench.add_argument("--scale", action="store_true", help="time a million unknowns instead")
    bench.add_argument("--training", action="store_true", help="time a training step instead")
    bench.add_argument("--whole", action="store_true", help="one signal, whole stack compiled")
    bench.add_argument("--decoders", action="store_true", help="time only networks like fit's")
    bench.add_argument("--model", help="time only this saved network, in each way that it can run")
    bench.add_argument("--rounds", type=int, default=15, help="timings to take the median of")

    reproduce = command("reproduce", "run one of the manual's experiments")
    reproduce.add_argument(
        "experiment",
        nargs="?",
        default="paper",
        choices=(
            "paper",
            "signals",
            "digits",
            "photographs",
            "uncertainty",
            "lista",
            "radio",
            "biht",
            "matrices",
            "calibration",
            "tables",
            "everyday",
            "scans",
            "restoration",
            "mimo",
            "coded",
        ),
        help="the paper's figures (the default); learned networks on measured signals, MNIST, "
        "photographs in blocks, Learned ISTA's problem or radio channels; posterior samples and "
        "the verdict of trained networks; the paper's problem "
        "beside BIHT, structured matrices, the verdicts of solve, measured tables or scans, images "
        "beside DPIR, or MIMO detection beside Sionna, uncoded or coded",
    )
    reproduce.add_argument("--model", help="a trained network, for restoration, mimo and coded")
    reproduce.add_argument("--data", metavar="FOLDER", help="the measured data, where needed")
    reproduce.add_argument(
        "--out", default="runs/reproduce", help="results go in a new folder below this"
    )
    reproduce.add_argument("--draws", type=int, help="random draws (as many as the manual has)")
    reproduce.add_argument("--quick", action="store_true", help="few draws and cases, as a check")
    reproduce.add_argument("--seed", type=int, default=0)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):  # A console may lack some of our characters.
        sys.stdout.reconfigure(errors="backslashreplace")
    parser = build_parser()
    options, rest = parser.parse_known_args(arguments)
    if rest and options.command not in _TAKES_CONFIG:
        parser.error(f"unrecognised arguments: {' '.join(rest)}")
    options.overrides = rest
    if arguments is None and threading.current_thread() is threading.main_thread():
        # Unwind as on Ctrl-C, so that temporary files are removed.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    if arguments is None and options.command != "bench" and "OMP_WAIT_POLICY" not in os.environ:
        # torch's threads spin while they wait for each other. Beside other work that costs many
        # times the run itself, and this short spin costs nothing on an idle machine.
        os.environ.setdefault("GOMP_SPINCOUNT", "1000")
    try:
        name = options.command.replace("-", "_")
        importlib.import_module(f"vamp_cli.commands.{name}").run(options)
    except KeyboardInterrupt:
        print("vamp: interrupted; files written earlier are whole.", file=sys.stderr)
        return 130
    except Exception as error:
        if os.environ.get("VAMP_DEBUG"):
            raise
        message = " ".join(str(error).split())
        if re.search("allocate memory|Unable to allocate|out of memory", message) or (
            isinstance(error, MemoryError) and not message
        ):
            files = [getattr(options, name, None) for name in ("matrix", "measurements", "model")]
            message = f"Out of memory{' for ' * any(files)}{', '.join(filter(None, files))}. "
            message += _TO_SAVE_MEMORY.get(options.command, "Try a smaller problem.")
        elif not isinstance(error, _EXPECTED) or not message:
            message = f"{type(error).__name__}: {message} (set VAMP_DEBUG=1 for the traceback)"
        from vamp_torch.support.options import printable

        print(f"vamp: error: {printable(message)}", file=sys.stderr)
        return 1
    return 0
