"""What the readers share."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from pathlib import Path

from ...support.options import Message, Option
from ...support.sizes import MOST_BYTES, require_size


@dataclass(frozen=True)
class ReadOptions:
    """None leaves a matter to the file, and to a question if the file does not settle it."""

    most_bytes: int = MOST_BYTES
    decimal: str | None = None  # "point" or "comma"
    index_column: bool | None = None  # The first column is no data.
    allow_nan: bool = False
    length: int | None = None  # The length of one signal, if the file holds signals.
    note: Callable[[str], None] = field(default=lambda message: None)
    heading: bool | None = None  # A first row of numbers is a heading.
    complex_columns: bool | None = None  # Columns pair up as real and imaginary parts.
    bit_strings: bool | None = None  # A cell such as 0110 is four bits.
    packed_bits: str | None = None  # "big" or "little": which bit of a byte comes first.
    labels: bool = False  # Two values, numbers or words, stand for -1 and +1.
    layout: str | None = None  # Whether signals lie in "rows" or in "columns".
    without: str | None = None  # The columns of a table that serve as y, and so not as A.
    totals: bool | None = None  # Rows that seem to sum up others are no data.
    keeps_sparse: bool = False  # Even a small sparse matrix is not made dense.
    takes_pages: bool = False  # A picture may have pages and colours.
    of_examples: bool = False  # Signals to train on, which may be images or have labels.

    def require_room(self, path: Path, entries: int, entry_bytes: int = 8) -> None:
        """Entries count as doubles at least, which is what they will become."""
        require_size(path, entries * max(entry_bytes, 8), self.most_bytes, Option("max_gib"))

    def missing_value(self, text: str) -> ValueError:
        """Only measurements to recover from may have gaps, so only then is that offered."""
        if self.length is None or self.of_examples:
            return ValueError(f"{text}.")
        return advice(f"{text}, or pass ", "nan_is_missing")

    def choose(self, path: Path, names: Collection[str], wanted: str | None) -> str:
        """The variable to read. A field of a struct is taken unasked only if there is no other."""
        plain = [name for name in names if "." not in name] or list(names)
        if wanted is None and len(plain) == 1:
            wanted = plain[0]
        if wanted is None and names:
            raise ValueError(f"{path} holds {listed(names)}: pick one, as in {path}:{plain[0]}.")
        if wanted is None or wanted not in names:
            what = "numeric array" if wanted is None else f"numeric array named {wanted!r}"
            raise ValueError(f"{path} has no {what}; it holds {listed(names) or 'nothing'}.")
        self.note(f"{path}: took the variable {wanted}.")
        return wanted


def listed(names: Collection[str], most: int = 20) -> str:
    return ", ".join(list(names)[:most]) + (f", ... ({len(names)} in all)" * (len(names) > most))


def question(doubt: str, name: str, answers: tuple[object, object] = (True, False)) -> ValueError:
    first, second = (Option(name, answer) for answer in answers)
    return ValueError(Message(f"{doubt}: pass ", first, " or ", second, "."))


def advice(text: str, name: str, value: object = None, rest: str = ".") -> ValueError:
    """An error whose text leads up to the option that settles it."""
    return ValueError(Message(text, Option(name, value), rest))
