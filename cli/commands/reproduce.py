"""`vamp reproduce`: the manual's experiments."""

from argparse import Namespace
from typing import Any

import vamp_torch as vt
from vamp_torch.support.checks import require_count
from vamp_training.losses import score
from vamp_training.showing import new_folder, table

from ..experiments import biht, calibration, figures, structured
from ..output import arrays_in, load_model, print_table, require_extra

_OF_PHOTOGRAPHS = "set11", "block_matrices"


def run(options: Namespace) -> None:
    experiments = {"paper": _paper, "matrices": _matrices, "restoration": _restoration}
    experiments |= {"mimo": _mimo, "coded": _coded, "calibration": _calibration}
    experiments |= {"tables": _tables, "scans": _scans, "biht": _biht, "everyday": _everyday}
    experiments |= {"signals": _signals, "digits": _digits, "lista": _lista, "radio": _radio}
    experiments |= {"photographs": _photographs, "uncertainty": _uncertainty}
    experiments[options.experiment](options)


def _draws(options: Namespace, usual: int, quick: int) -> int:
    if options.draws is None:
        return quick if options.quick else usual
    return require_count("--draws", options.draws)


def _measured_signals(options: Namespace) -> dict[str, Any]:
    found = arrays_in(options.data, "samples") | arrays_in(options.data, "spectra")
    if not found:
        raise ValueError("Give --data, a folder of .npz files that each hold samples or spectra.")
    return found


def _uncertainty(options: Namespace) -> None:
    from ..experiments import uncertainty

    found, folder = _measured_signals(options), new_folder(options.out)
    print("Shares within 90% intervals, and the verdict, on later signals than were trained on.")
    print_table(uncertainty.signal_rows(found, _effort(options, 0.2), options.seed, folder))
    print(f"Wrote {folder / 'samples.png'}.")
    if len(pictures := arrays_in(options.data, names=_OF_PHOTOGRAPHS)) == len(_OF_PHOTOGRAPHS):
        print(uncertainty.of_photographs(*(pictures[name] for name in _OF_PHOTOGRAPHS)))


def _signals(options: Namespace) -> None:
    from ..experiments import learned

    found = _measured_signals(options)
    print("NMSE in dB, on later signals than were trained on.")
    print_table(
        learned.signal_rows(found, _effort(options, 1), options.seed, new_folder(options.out))
    )


def _digits(options: Namespace) -> None:
    from ..experiments import published

    found = arrays_in(options.data, "train", "test").get("mnist")
    if found is None:
        raise ValueError("Give --data, a folder with mnist.npz, which holds train and test.")
    print("Mean PSNR in dB, on the first 500 test digits.")
    how = _effort(options, 5), options.seed, new_folder(options.out)
    print_table(published.digit_rows(found["train"], found["test"], *how))


def _lista(options: Namespace) -> None:
    from ..experiments import published

    print("NMSE in dB at 16 layers, from 250 measurements of 50 non-zeros on average.")
    print_table(published.sparse_rows(options.quick, options.seed))


def _radio(options: Namespace) -> None:
    from ..experiments import learned

    print("NMSE in dB, on other channels than were trained on.")
    count = [
        f"--data.signals.count={_draws(options, 10_000, 40)}",
        f"--data.signals.seed={options.seed}",
    ]
    print_table(learned.radio_rows(_effort(options, 1), new_folder(options.out), *count))


def _effort(options: Namespace, usual: float) -> float:
    return 0.002 if options.quick else usual


def _matrices(options: Namespace) -> None:
    signals = _draws(options, 50, 1)
    print(f"NMSE in dB over {signals} signals: mean (median).")
    print_table(structured.rows(signals, options.seed))


def _biht(options: Namespace) -> None:
    signals = _draws(options, 200, 2)
    print(f"dNMSE in dB over {signals} signals: mean (median).")
    print_table(biht.rows(signals, options.seed))


def _calibration(options: Namespace) -> None:
    draws = _draws(options, 40, 1)
    print(f"Shares of {draws} random problems of each kind.")
    print_table(calibration.rows(draws, options.seed))


def _tables(options: Namespace) -> None:
    from ..experiments import tables

    found = arrays_in(options.data, "X", "y")
    if not found:
        raise ValueError("Give --data, a folder of .npz files that each hold X, y and fold.")
    if folded := {name: table for name, table in found.items() if "fold" in table}:
        print("Held-out R², or for two classes minus the log-loss.")
        print_table(tables.rows(folded, options.quick))
    for name in found.keys() - folded.keys():
        print(f"{name}: {tables.spikes(found[name]['X'], found[name]['y'])}")


def _everyday(options: Namespace) -> None:
    from ..experiments import tables

    if not (found := arrays_in(options.data, "X", "y")):
        raise ValueError("Give --data, a folder of .npz files that each hold X and y.")
    print_table(tables.everyday_rows(found))


def _scans(options: Namespace) -> None:
    from ..experiments import scans

    found = scans.scans_in(options.data)
    if not found:
        raise ValueError("Give --data, a folder of .npz files as the manual's page on scans lists.")
    picture = new_folder(options.out) / "scans.png"
    print("NMSE in dB against the reference.")
    print_table(scans.rows(found, picture, _draws(options, 40, 1)))
    print(f"Wrote {picture}.")


def _photographs(options: Namespace) -> None:
    from ..experiments import photographs

    found = arrays_in(options.data, names=_OF_PHOTOGRAPHS)
    if len(found) < len(_OF_PHOTOGRAPHS):
        raise ValueError("Give --data, a folder with set11.npz and block_matrices.npz.")
    images = dict(list(found["set11"].items())[: _draws(options, len(found["set11"]), 1)])
    picture = new_folder(options.out) / "photographs.png"
    print(f"Mean PSNR in dB, over {len(images)} photograph(s).")
    print_table(photographs.rows(images, found["block_matrices"], picture, options.seed))
    print(f"Wrote {picture}.")


def _restoration(options: Namespace) -> None:
    require_extra("deepinv", "deepinv", "This comparison")
    if options.model is None:
        raise ValueError("Give --model, from: vamp fit --config photos_denoiser")
    from ..experiments import restoration

    print("Mean PSNR in dB, on three photographs of 96 x 96.")
    print_table(
        restoration.rows(load_model(options.model, vt.GLMVAMP).prior, options.seed, options.quick)
    )


def _mimo(options: Namespace) -> None:
    require_extra("sionna", "sionna", "This comparison")
    from ..experiments import mimo

    if options.model is not None:
        trained = load_model(options.model, vt.MIMODetector)
        print_table(mimo.soft_rows(trained, _draws(options, 30_000, 10), options.seed))
        return
    print("Symbol error rates, and the speed of 10 iterations on 500 signals.")
    print_table(mimo.rows(_draws(options, 20_000, 10), options.seed))


def _coded(options: Namespace) -> None:
    require_extra("sionna", "sionna", "This comparison")
    from ..experiments import coded

    trained = None if options.model is None else load_model(options.model, vt.MIMODetector)
    blocks, picture = _draws(options, 500, 2), new_folder(options.out) / "coded.png"
    print(f"Codeword error rates over {blocks} codewords of 512 bits, at rate 3/4.")
    print_table(coded.rows(blocks, options.seed, trained, picture))
    print(f"Wrote {picture}.")


def _paper(options: Namespace) -> None:
    draws = _draws(options, 500, 5)
    conditions = figures.HIGHLIGHTED if options.quick else figures.CONDITIONS
    folder = new_folder(options.out)
    errors = figures.measure(conditions, draws, options.quick, options.seed)
    figures.write_by_condition(folder, conditions, errors)
    figures.write_by_iteration(folder, conditions, errors)
    rows = [["condition", "K = 5", "K = 10", "K = 20", "K = 50", *list(errors)[1:]]]
    for index, condition in enumerate(conditions):
        by_depth = [score(errors["VAMP"][index, depth]) for depth in (5, 10, 20, 50)]
        others = [score(values[index, -1]) for values in list(errors.values())[1:]]
        rows.append([f"{condition:g}", *by_depth, *others])
    print(f"dNMSE in dB over {draws} draws: mean (median). K counts the iterations of VAMP.")
    print(table(rows))
    print(f"Wrote the figures and their numbers in {folder}.")
