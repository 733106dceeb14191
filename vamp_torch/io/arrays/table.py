"""From rows of cells to an array: the chosen columns, words, bits and missing values."""

from pathlib import Path

import numpy as np

from .cells import MISSING, SPREADSHEET_ERROR, UNCALCULATED, Cells, Row, parse_number
from .columns import chosen_columns, settled
from .decimals import decimal_marks
from .headings import split_heading
from .labels import word_signs
from .options import ReadOptions, question
from .totals import without_totals


class Table:
    """The layout of a table. `columns` are those to read, and `names` their headings."""

    def __init__(
        self, path: Path, cells: Cells, selector: str | None, options: ReadOptions
    ) -> None:
        self.path, self.empty, self.options = path, cells.empty, options
        self.is_picked = selector is not None
        self.marks = decimal_marks(path, cells, options.decimal)
        heading, self.rows = split_heading(path, cells.rows, self.marks, selector, options)
        # Data starts below the line before it that holds anything, or else at the top.
        self.top = max((n for n, _ in cells.rows if n < self.rows[0][0]), default=0)
        self.rows = without_totals(path, self.rows, self.marks, heading is not None, options)
        self.width = width = max(len(row) for _, row in self.rows)
        if heading is None and len(cells.comment) == width > 1:
            heading = list(cells.comment)
        if selector or options.without:
            self._require_equal_rows()
        for _, row in self.rows:
            row += [""] * (width - len(row))
        used = [column for column in range(width) if any(row[column] for _, row in self.rows)]
        if heading is not None and len(heading) == width and heading[-1]:
            used.append(width - 1)  # A column with a name must have values.
        self.columns = list(range(used[0], used[-1] + 1))
        if heading is not None and len(heading) == used[-1]:
            heading = ["", *heading]  # R leaves out the heading of its index column.
        heading = heading if heading is not None and len(heading) > used[-1] else None
        self._choose(heading, selector)
        self.names = None if heading is None else [heading[column] for column in self.columns]

    def _require_equal_rows(self) -> None:
        """A stray delimiter would move a value into the column beside it."""
        for number, row in self.rows:
            if len(row) != len(self.rows[0][1]):
                raise ValueError(
                    f"{self.path}, line {number}: it has {len(row)} cells, but line "
                    f"{self.rows[0][0]} has {len(self.rows[0][1])}."
                )

    def _choose(self, heading: list[str] | None, selector: str | None) -> None:
        path, note = self.path, self.options.note
        if selector is not None:
            self.columns = chosen_columns(path, selector, heading, self.columns)
            self.is_picked = not selector.startswith("-") or selector in (heading or ())
            note(f"{path}: took the columns {selector}.")
        elif self.options.without is not None:
            of_y = chosen_columns(path, self.options.without, heading, self.columns)
            self.columns = [column for column in self.columns if column not in of_y]
            note(f"{path}: left {self.options.without} out of A.")
        if not self.columns:
            raise ValueError(f"{path} has no other columns: pick fewer for y.")
        first, may_drop = self.columns[0], self.options.index_column is not False
        if may_drop and not self.is_picked and len(self.columns) > 1 and self._is_words(first):
            note(f"{path}: left out the column of labels.")
            self.columns, self.is_picked = self.columns[1:], True

    def _is_words(self, column: int) -> bool:
        cells = (row[column] for _, row in self.rows)
        return all(self._is_word(cell) for cell in cells)

    def _is_word(self, cell: str) -> bool:
        is_blank = cell.lower() in MISSING or SPREADSHEET_ERROR.match(cell)
        return not is_blank and self._number(cell) is None

    def _number(self, cell: str) -> complex | None:
        return parse_number(cell, self.marks)

    def has_bit_strings(self) -> bool:
        if self.options.bit_strings is False:
            return False
        cells = [row[column] for _, row in self.rows for column in self.columns]
        is_alike = len(set(map(len, cells))) == 1 and len(cells[0]) > 1
        if not (is_alike or self.options.bit_strings) or any(cell.strip("01") for cell in cells):
            return False
        if self.options.bit_strings or any(cell[0] == "0" or len(cell) > 16 for cell in cells):
            return True
        raise question(
            f"{self.path}: {cells[0]} may be a number or a string of bits", "bit_strings"
        )

    def read(self) -> np.ndarray:
        if self.has_bit_strings():
            return self._bits()
        rows = self._with_missing_rows()
        words = (
            {row[column] for _, row in rows for column in self.columns}
            if self.options.labels
            else set()
        )
        words = {word for word in words if word.lower() not in MISSING | {"nan"}}
        is_text = bool(words) and all(map(self._is_word, words))
        signs = word_signs(self.path, words, self.options.note) if is_text else {}
        return self.finished(np.stack([self._parse(row, signs) for row in rows]))

    def finished(self, array: np.ndarray) -> np.ndarray:
        """The table from the values of its columns, whichever parser read them."""
        return settled(self.path, array, self.names, self.is_picked, self.options)

    def _bits(self) -> np.ndarray:
        lines = [(number, "".join(row[c] for c in self.columns)) for number, row in self.rows]
        for number, line in lines:
            if len(line) != len(lines[0][1]):
                raise ValueError(
                    f"{self.path}, line {number}: it has {len(line)} bits, not {len(lines[0][1])}."
                )
        self.options.note(f"{self.path}: read each digit as a bit.")
        digits = np.frombuffer("".join(line for _, line in lines).encode(), np.uint8)
        return (digits - ord("0")).reshape(len(lines), -1)

    def _with_missing_rows(self) -> list[Row]:
        """The rows, with the empty ones that stand for missing values.

        Where the length of a signal is known, that tells which they are.
        """
        options, last = self.options, self.rows[-1][0]
        below = [number for number in self.empty if number > self.top]
        inner = [number for number in below if number < last]
        marked = [number for number in inner if self.empty[number] or self.width == 1]
        kept = marked if options.allow_nan or self.width == 1 else []
        if options.length not in (None, len(self.columns)):
            choices: list[list[int]] = [
                [],
                marked,
                inner,
                [n for n in below if self.empty[n]],
                below,
            ]
            kept = next((c for c in choices if len(c) + len(self.rows) == options.length), kept)
        for number in sorted(set(marked) - set(kept)):
            options.note(f"{self.path}: left out line {number}, which is empty.")
        return (
            sorted(self.rows + [(number, [""] * self.width) for number in kept])
            if kept
            else self.rows
        )

    def _parse(self, row: Row, signs: dict[str, float]) -> np.ndarray:
        number, cells = row
        values = [parse_number(cells[column], self.marks) for column in self.columns]
        for place in [place for place, value in enumerate(values) if value is None]:
            cell = cells[self.columns[place]]
            where = f"{self.path}, line {number}, column {self.columns[place] + 1}"
            if cell in signs or (cell.lower() in MISSING and self.options.allow_nan):
                values[place] = signs.get(cell, np.nan)
            elif cell.lower() in MISSING:
                what = (
                    f"{cell!r} is not a number" if cell else "the cell is empty or the row is short"
                )
                raise self.options.missing_value(f"{where}: {what}; fill it in")
            elif cell == UNCALCULATED:
                raise ValueError(
                    f"{where} is a formula with no stored value: open the workbook in Excel or "
                    "LibreOffice, and save it."
                )
            else:
                name = self.names[place] if self.names and len(self.names) > 1 else None
                remedy = f" To leave the column out, give {self.path}:-{name}." if name else ""
                raise ValueError(f"{where}: {cell[:30]!r} is not a number.{remedy}")
        return np.array(values)
