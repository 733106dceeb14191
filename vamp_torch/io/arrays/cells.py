"""From the bytes of a text file to rows of cells, and from a cell to a number."""

import csv
import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from .options import question

Row = tuple[int, list[str]]  # The line's number, and its cells.

_LOOKALIKES = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": "", "\x1a": ""})
_SPACED_COMPLEX = re.compile(r"(?<=[\d.]) +([-+]) +(?=[\d.,]+(?:[eE][-+]?\d+)?[ij]\b)")
SPREADSHEET_ERROR = re.compile(r"#(N/A|NV\b|[A-Z/0]+[!?])")
UNCALCULATED = "#UNCALCULATED!"  # It stands for a formula whose value was never stored.
MISSING = {"", "na", "n/a", "#n/a", "null", "none", "?"}
_TRUTH_WORDS = {"true": 1.0, "false": 0.0}
_DECIMAL_COMMA = re.compile(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?")
_GROUPED = {
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?"),
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d+)?"),
}
_QUOTED_CELL = re.compile(r'(?<![^,;\t|\r\n])"(?:[^"]|"")*+"(?![^,;\t|\r\n])')


def decode(path: Path, most_bytes: int = -1) -> str:
    with path.open("rb") as file:
        data = file.read(most_bytes)
    # Numbers are ASCII in every code page, so a stray byte can only spoil a heading.
    text = data.decode(json.detect_encoding(data), errors="replace")
    if "\0" in text:
        raise ValueError(f"{path} is not text: give it the extension of its real format.")
    return text if text.isascii() and "\x1a" not in text else text.translate(_LOOKALIKES)


class Cells(NamedTuple):
    rows: list[Row]  # Those that hold anything.
    empty: dict[int, bool]  # The other lines, and whether each has delimiters or quotes.
    delimiter: str = ","
    comment: Sequence[str] = ()  # The cells of the comment above the first row.


def split_cells(path: Path, text: str, decimal: str | None) -> Cells:
    if " + " in text or " - " in text:
        text = _SPACED_COMPLEX.sub(r"\1", text)
    lines: list[tuple[int, str]] = []
    empty, comment = {}, ""
    for number, line in _numbered_lines(text):
        if not line.strip(' \t,;"'):
            empty[number] = bool(line.strip(" "))
        elif not _is_comment(line):
            lines.append((number, line))
        elif not lines:
            comment = line.lstrip("#% ")
    if not lines:
        raise ValueError(f"{path} holds no numbers.")
    delimiter = _delimiter(path, [line.strip(" ") for _, line in lines], decimal)

    def split(line: str) -> list[str]:
        if '"' in line:
            line = line.strip() if delimiter == " " else line
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        else:
            cells = line.split() if delimiter == " " else line.split(delimiter)
        return [cell.strip() for cell in cells]

    return Cells(
        [(number, split(line)) for number, line in lines], empty, delimiter, split(comment)
    )


def _numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    """A line break inside a quoted cell becomes a space, but still counts as a line."""
    if '"' in text:
        text = _QUOTED_CELL.sub(lambda cell: "\0".join(cell[0].splitlines()), text)
    number = 1
    for line in text.splitlines():
        yield number, line.replace("\0", " ")
        number += 1 + line.count("\0")


def _is_comment(line: str) -> bool:
    return bool(re.match(r'\s*([#%]|"?sep=)', line)) and not SPREADSHEET_ERROR.match(line.strip())


def _delimiter(path: Path, lines: list[str], decimal: str | None) -> str:
    # Titles and headings come first, so the last lines are the ones to judge by.
    sample = [re.sub(r'"[^"]*"', "0", line).strip("\t") for line in lines[len(lines) // 2 :][-20:]]
    for mark in ";\t|":
        if any(mark in line.rstrip(mark) for line in sample) and not (
            mark == "\t" and any(",\t" in line for line in sample)
        ):
            return mark
    if any(line.endswith(";") for line in sample):
        return ";"
    if any("," in line for line in sample) and any('",' in line or ',"' in line for line in lines):
        return ","
    if decimal == "comma" or not any("," in line for line in sample):
        return " "
    if decimal == "point" or not all(
        _DECIMAL_COMMA.fullmatch(token) for line in sample for token in line.split()
    ):
        return (
            " " if decimal is None and any(re.search(r"\d,\d+ +[-+\d]", s) for s in sample) else ","
        )
    return " " if _commas_are_decimal(path, lines) else ","


def _commas_are_decimal(path: Path, lines: list[str]) -> bool:
    """For lines such as "1,5", which may be one number or two."""
    numeric = [line for line in lines if all(map(_DECIMAL_COMMA.fullmatch, line.split()))]
    pairs = [line.split(",") for line in numeric]
    if any(
        " " in line or "," not in line or re.match(r"-0,|.*,(0\d|.*[eE])", line) for line in numeric
    ):
        return True
    if any(re.fullmatch(r"[-+]?\d+,-\d+", line) for line in lines):
        return False
    if len(numeric) < len(lines) and "," in lines[len(lines) - len(numeric) - 1]:
        return False  # The heading names two columns.
    first, second = ([int(float(pair[side])) for pair in pairs] for side in (0, 1))
    counts_rows = len(first) > 3 and first == list(range(first[0], first[0] + len(first)))
    if counts_rows or (set(first) | set(second) <= {0, 1} and 1 in second):
        return False
    doubt = f"{path}: {numeric[0]!r} may be one number or two"
    raise question(doubt, "decimal", ("comma", "point"))


def parse_number(cell: str, marks: str = ".") -> complex | None:
    """The cell's value, or None if it is not a number. `marks` may stand before decimals."""
    if "," in cell or "." not in marks:
        for mark, grouped in _GROUPED.items():
            if grouped.fullmatch(cell) and (mark not in marks or sum(map(cell.count, ".,")) > 1):
                cell = cell.replace(mark, "")
        if any(mark in cell and mark not in marks for mark in ".,"):
            return None
        cell = cell.replace(",", ".")
    if "_" in cell:  # Python would read 1_000.
        return None
    try:
        return float(cell)
    except ValueError:
        cell = cell.lower()
    if cell in _TRUTH_WORDS:
        return _TRUTH_WORDS[cell]
    if not re.search(r"\d|nan|inf", cell):
        return None  # "i" and "j" are headings.
    cell = re.sub(r"(?<=[\d.])d(?=[-+\d])", "e", re.sub(r"\s*([-+])\s*", r"\1", cell))
    try:
        value = complex(re.sub(r"\*?(im|i|j)(?=\)?$)", "j", cell.replace("+-", "-")))
    except ValueError:
        return None
    if re.search("[ij]", cell.replace("inf", "")):
        return value
    return None if "(" in cell else value.real  # In accounts, (5) means -5.
