"""Where the titles and headings of a table end, and its data begins."""

import re
from pathlib import Path

import numpy as np

from .cells import MISSING, SPREADSHEET_ERROR, Row, parse_number
from .options import ReadOptions, question

_MOST_TITLES = 5  # Lines above a table of words, in which a year or a date may stand.
# A value that is no number, yet no name or unit either, such as "<0.5", "12%", "[1.5]" or "ND".
_BAD_VALUE = re.compile(
    r"([<>≤≥~≈=$€£]+|about|approx\.?|ca\.?|circa)\s*[-+]?[\d.,]+.*"
    r"|[-+\uff0d]?\d+[.,\uff0e]\d\S*|\d+\s*[%*?]|n\.?d\.?|bdl|<?lo[dq]|err(or)?|\?+"
    r"|[\[({*#'‘“]+\s*[-+−]?\d*[.,]?\d+(e[-+]?\d+)?\s*[\])}*'’”]*",
    re.IGNORECASE,
)


def split_heading(
    path: Path, rows: list[Row], marks: str, selector: str | None, options: ReadOptions
) -> tuple[list[str] | None, list[Row]]:
    def numbers_in(cells: list[str]) -> int:
        return sum(parse_number(cell, marks) is not None for cell in cells)

    wanted, heading = numbers_in(rows[-1][1]), None
    body = rows[min(_MOST_TITLES, len(rows) // 2) :]
    if options.labels and len(rows) > 1 and not any(numbers_in(cells) for _, cells in body):
        return _split_words(path, rows, selector, options)
    for position, (number, cells) in enumerate(rows):
        if any(map(SPREADSHEET_ERROR.match, cells)):
            return heading, rows[position:]
        found, filled = numbers_in(cells), [cell for cell in cells if cell]
        is_words = found == 0 and not {cell.lower() for cell in filled} <= MISSING
        # A title may hold a year, but a row of data with one bad cell is no title.
        is_title = 0 < found < wanted - 1 and numbers_in(filled[:1]) == 0
        is_title = is_title or (
            found < len(filled) > len(rows[-1][1]) and not numbers_in(filled[:1])
        )
        is_named = heading is not None and len(heading) >= len(cells) - 1 and all(heading[1:])
        # Several columns may well be named "<5" or "10%", but not twice.
        has_its_names = heading is not None and len(heading) == len(cells)
        is_lone = len(rows[-1][1]) == 1 and not options.heading
        if (is_lone and _BAD_VALUE.fullmatch(" ".join(filled)) and (is_words or is_title)) or (
            is_words and has_its_names and all(map(_BAD_VALUE.fullmatch, filled))
        ):
            return heading, rows[position:]
        is_text = is_words or is_title
        is_data = not is_text and is_named and len(cells) > 1
        if is_data or not (
            is_text or _is_numeric_heading(path, rows[position:], marks, is_named, options)
        ):
            return heading, rows[position:]
        options.note(f"{path}: left out line {number}, a heading.")
        if not is_text:
            return cells, rows[position + 1 :]
        # A row of units may follow the names.
        has_names = heading is not None and len(heading) == len(cells) and all(heading[1:])
        if not (has_names and heading and heading[-1]) or selector in cells:
            heading = cells
    raise ValueError(f"{path} holds no numbers. Words are read only as the two classes of bits.")


def _is_numeric_heading(
    path: Path, rows: list[Row], marks: str, is_named: bool, options: ReadOptions
) -> bool:
    (number, cells), below = rows[0], rows[1:]
    if options.length is not None and options.length != len(cells):  # Then the count of rows tells.
        if options.heading and not is_named and len(below) == options.length:
            return True
        if len(rows) == options.length:
            return False
    elif options.heading is not None:
        return options.heading and bool(below)
    if _is_column_numbers(cells, below, options):
        return True
    if options.heading is None and _may_be_heading(cells, below, marks):
        raise question(f"{path}, line {number} may be a heading or data", "heading")
    return False


def _is_column_numbers(cells: list[str], below: list[Row], options: ReadOptions) -> bool:
    """Whether this is the heading that pandas gives unnamed columns: 0, 1, 2, …"""
    counted = cells[1:] if cells[0] == "" else cells
    if not below or counted != [str(column) for column in range(len(counted))]:
        return False
    if cells[0] == "" or len(below) == options.length != len(counted):
        return True
    # Among counts or bin indices such a row could be data; among bits or fractions it cannot.
    cells_below = {cell for _, row in below[:50] for cell in row}
    bits = cells_below <= {"0", "1"} and len(counted) > 2
    whole = all(re.fullmatch(r"\d*", cell) for cell in cells_below) and not bits
    return len(counted) > 1 and not whole and len(below) + 1 != options.length


def _split_words(
    path: Path, rows: list[Row], selector: str | None, options: ReadOptions
) -> tuple[list[str] | None, list[Row]]:
    """In a table of words alone, titles and headings are told by words that do not recur."""
    heading: list[str] | None = None
    width = len(rows[-1][1])
    names = set() if selector is None or selector.isdigit() else set(re.split("[-,]", selector))
    for position, (number, cells) in enumerate(rows[:-1]):
        words = {cell for _, row in rows[position + 1 :] for cell in row} - MISSING
        is_apart = len(words) > 1 and not words & set(cells)
        filled = [cell for cell in heading or [] if cell]
        follows_title = len(filled) < width - 1 or (len(filled) == 1 and " " in filled[0])
        follows_title = follows_title or len(heading or ()) != width
        if heading is None:
            is_text = bool(options.heading or (options.heading is None and (names or is_apart)))
        elif names:
            is_text = not {selector, *names} & set(heading) and is_apart
        else:
            is_text = is_apart and bool(follows_title or (options.heading and width == 1))
        if not is_text:
            return heading, rows[position:]
        options.note(f"{path}: left out line {number}, a heading.")
        heading = cells
    return heading, rows[-1:]


def _may_be_heading(cells: list[str], below: list[Row], marks: str) -> bool:
    """Whether distinct numbers stand apart from the rows below, as wavelengths or years do."""
    rows = [
        [parse_number(cell, marks) for cell in row] for row in (cells, *(r for _, r in below[:30]))
    ]
    if len(rows) < 4 or any(len(row) != len(cells) for row in rows):
        return False
    values = np.array(rows, complex)
    values = values[:, np.isfinite(values).all(0)].real
    first, rest = values[0], values[1:]
    if len(first) < 2 or len(set(first)) < len(first):
        return False
    steps = np.diff(values)
    is_even = np.ptp(steps, axis=1) <= 0.02 * np.abs(steps).mean(1)
    is_sorted = np.abs(np.sign(steps).sum(1)) == steps.shape[1]
    is_far = np.abs(first) > 10 * np.abs(rest).max(0)
    is_whole = (
        all(re.fullmatch(r"[-+]?\d*", cell) for cell in cells) and (rest % 1 != 0).mean() > 0.8
    )
    is_ordered = (len(first) > 3 and is_even[0] and not is_even[1:].any()) or (
        len(first) > 7 and is_sorted[0] and not is_sorted[1:].any()
    )
    return bool(is_far.all() or (is_whole and len(first) > 2) or is_ordered)
