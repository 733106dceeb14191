"""Which columns of a table are data, and whether they pair up as complex numbers."""

import re
from pathlib import Path

import numpy as np

from .options import ReadOptions, advice, listed, question

_INDEX_HEADINGS = {"", "index", "idx", "id", "row", "no", "no.", "nr", "#", "unnamed: 0"}
_LABEL = re.compile(r"(\w+[_ ])?labels?|class(es)?|target|category", re.IGNORECASE)
_LIKELY_LABEL = re.compile(rf"{_LABEL.pattern}|kind|type|digit|y", re.IGNORECASE)
_LEAST_AXIS = 8  # Fewer values are too often in order by chance.
_PARTS = {"real": 0, "re": 0, "imaginary": 1, "imag": 1, "im": 1, "i": 0, "q": 1}


def chosen_columns(
    path: Path, selector: str, heading: list[str] | None, present: list[int]
) -> list[int]:
    """The columns for "a", "a,b", "3" (counted from 1), or "-a,b" for all but those."""
    names = heading or []
    is_left_out = selector.startswith("-") and selector not in names
    wanted = [selector] if selector in names else selector.removeprefix("-").split(",")
    columns = []
    for name in map(str.strip, wanted):
        name = name if name in names else name.removeprefix("-")
        name = next((n for n in names if name not in names and n.lower() == name.lower()), name)
        if names.count(name) > 1:
            raise ValueError(f"{path} has several columns named {name!r}: pick one by its number.")
        if name in names:
            columns.append(names.index(name))
        elif name.isdigit() and int(name) - 1 in present:
            columns.append(int(name) - 1)
        else:
            known = listed(names) if names else f"{len(present)} with no names: count them from 1"
            raise ValueError(f"{path} has no column {name!r}; it has {known}.")
    return [column for column in present if column not in columns] if is_left_out else columns


def settled(
    path: Path, array: np.ndarray, names: list[str] | None, is_picked: bool, options: ReadOptions
) -> np.ndarray:
    """The table without its index, and with its complex columns joined."""
    if not is_picked and _has_index(path, array, names, options):
        options.note(f"{path}: left out the index column.")
        array, names = array[:, 1:], names and names[1:]
    if names and options.complex_columns is not False and (pairs := _pairs(path, names, options)):
        options.note(f"{path}: joined real and imaginary columns, such as {names[pairs[0][0]]}.")
        real, imaginary = (array[:, list(side)] for side in zip(*pairs, strict=True))
        array, names = real + 1j * imaginary, [_stem(names[place])[0] for place, _ in pairs]
    is_of_signals = options.of_examples or options.length not in (None, len(array))
    if is_of_signals and array.shape[1] > 1:
        array, names = _without_label(path, array, names, options)
    is_settled = is_picked or options.layout or options.complex_columns
    kinds = {re.sub(r"[-\d.]+", "", name) for name in names or ()}  # y1, y2, ... are signals.
    if names and len(kinds) > 1 and len(array) == options.length != len(names) and not is_settled:
        text = f"{path} has the columns {listed(names)}: pick y, as in {path}:{names[-1]}, or pass "
        raise advice(text, "signals", "columns", " if each is a signal.")
    return array


def _without_label(
    path: Path, array: np.ndarray, names: list[str] | None, options: ReadOptions
) -> tuple[np.ndarray, list[str] | None]:
    """A table of signals, without a column whose heading marks a label."""
    has_spare = options.length == array.shape[1] - 1 and options.layout != "columns"
    label = _LIKELY_LABEL if has_spare else _LABEL
    marked = [place for place, name in enumerate(names or ()) if label.fullmatch(name)]
    if names and len(marked) == 1:
        if options.length == array.shape[1] != len(array):
            raise ValueError(
                f"{path} has {options.length} columns, as the matrix needs, but one is the label "
                f"{names[marked[0]]!r}. Check that the two belong together, or rename that column."
            )
        options.note(f"{path}: left out the column {names[marked[0]]}, a label.")
        return np.delete(array, marked, 1), names[: marked[0]] + names[marked[0] + 1 :]
    if not (has_spare and options.of_examples) or len(array) == options.length:
        return array, names
    place = likely_label(array)
    name = names[place] if names else place + 1
    raise ValueError(
        f"{path} has {array.shape[1]} columns, but the matrix needs signals of {options.length}. "
        f"If column {name} is a label, leave it out, as in {path}:-{name}."
    )


def without_axis(spec: str, array: np.ndarray, options: ReadOptions) -> np.ndarray:
    """Signals without the times or the wavelengths that come first among them."""
    if options.length is None or array.ndim != 2 or options.index_column is False:
        return array
    in_rows = array.shape[1] == options.length and options.layout != "columns"
    signals, side = (array, "row") if in_rows else (array.T, "column")
    if len(signals) < 2 or signals.shape[1] < _LEAST_AXIS or array.dtype.kind in "bc":
        return array
    steps = np.diff(signals[:20].astype(float))
    is_sorted = np.abs(np.sign(steps).sum(1)) == steps.shape[1]
    is_even = is_sorted & (np.ptp(steps, axis=1) <= 0.05 * np.abs(steps).mean(1))
    is_alone = is_sorted[0] and not (in_rows and len(signals) > 2) and not is_sorted[1:].any()
    if not (is_alone or (is_even[0] and not is_even[1:].any())):
        return array
    if not (options.of_examples or options.index_column):
        doubt = f"The first {side} of {spec} may be an axis, such as time, or a signal"
        raise question(doubt, "index_column")
    options.note(f"{spec}: left out the first {side}, an axis such as time or wavelength.")
    return signals[1:] if in_rows else signals[1:].T


def likely_label(table: np.ndarray) -> int:
    """The first or the last column, whichever has fewer distinct values."""
    return min((0, table.shape[1] - 1), key=lambda place: len(np.unique(table[:, place])))


def _stem(name: str) -> tuple[str, int | None]:
    """The name without the word that marks a part, and 0 for a real or 1 for an imaginary one."""
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+", name)
    for place in (-1, 0, -2):
        if len(words) >= max(-place, 1) and (part := _PARTS.get(words[place].lower())) is not None:
            del words[place]
            return "".join(words), part
    return name, None


def _pairs(path: Path, names: list[str], options: ReadOptions) -> list[tuple[int, int]]:
    places = {_stem(name): place for place, name in enumerate(names)}
    pairs = [
        (p, places[stem, 1])
        for (stem, part), p in places.items()
        if part == 0 and (stem, 1) in places
    ]
    if 2 * len(pairs) == len(names):
        return pairs
    # Columns named a to z include i and q, which are no pair.
    if pairs and any(len(names[real]) > 1 or imaginary == real + 1 for real, imaginary in pairs):
        first, second = (names[place] for place in pairs[0])
        text = f"{path} has the parts {first} and {second} among other columns: pick them, as in "
        raise advice(f"{text}{path}:{first},{second}, or pass ", "complex_columns", False)
    return []


def joined(spec: str, array: np.ndarray, options: ReadOptions) -> np.ndarray:
    """Each two columns, side by side, as a complex one; or two rows, if they are one signal."""
    by_rows = array.shape == (2, options.length) and options.length != 2
    parts = array.T if by_rows else array
    if parts.shape[-1] % 2:
        raise advice(f"{spec} has an odd number of columns: drop ", "complex_columns", True)
    options.note(f"{spec}: joined real and imaginary parts.")
    return parts[..., ::2] + 1j * parts[..., 1::2]


def _has_index(
    path: Path, array: np.ndarray, names: list[str] | None, options: ReadOptions
) -> bool:
    (count, width), first = array.shape, array[:, 0]
    if width == 1 or options.index_column is False:
        return False
    if options.index_column:
        return width != options.length or count == options.length
    counts = first[0] in (0, 1) and bool((first == first[0] + np.arange(count)).all())
    doubt = question(f"The first column of {path} may be an index or data", "index_column")
    if names is not None:
        if names[0].lower() in _INDEX_HEADINGS and (counts or names[0] == ""):
            return True
        if (
            re.fullmatch(r"(.*[_ ])?(id|idx|index)", names[0].lower())
            or names[0].lower() in _INDEX_HEADINGS
        ):
            raise doubt
        return False
    if not counts or count < 3:
        return counts and options.length == width - 1 != count
    if options.length in (count, width - 1):
        return True
    if width == options.length:
        return False
    if 4 * max(np.nanmax(array[:, 1:].real), -np.nanmin(array[:, 1:].real)) < count:
        return True  # It is far off the scale of the other columns.
    raise doubt
