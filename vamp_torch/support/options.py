"""Error messages that carry the options they name, for each interface to spell its way."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple


class Option(NamedTuple):
    """An argument that a message names, with the value to give it and the part that takes it.

    Advice that only Python's users can follow has a `name` too, and its words in `text`.
    """

    name: str
    value: Any = None
    owner: type | None = None
    text: str = ""

    def __str__(self) -> str:
        owner = f"{self.owner.__name__}: " if self.owner else ""
        value = "" if self.value is None else f"={self.value!r}".replace("'", '"')
        return self.text or f"{owner}{self.name}{value}"


COMPLEX_OPERATOR = Option("complex operator", text="give the operator a complex dtype")


class Message(str):
    """An error's text in Python's words, which remembers the pieces that it was joined from."""

    pieces: tuple[str | Option, ...]

    def __new__(cls, *pieces: str | Option) -> "Message":
        message = super().__new__(cls, "".join(map(str, pieces)))
        message.pieces = pieces
        return message


def pieces_of(error: Exception) -> tuple[str | Option, ...]:
    return getattr(error.args[0] if error.args else None, "pieces", (str(error),))


def reworded(error: Exception, spell: Callable[[Option], str]) -> str:
    return "".join(each if isinstance(each, str) else spell(each) for each in pieces_of(error))


def printable(text: object) -> str:
    """Text, such as a file's name, that can add no line and no escape code to a log."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in str(text))


@contextlib.contextmanager
def printable_errors() -> Iterator[None]:
    """The same for the names within whatever the block refuses."""
    try:
        yield
    except (ValueError, FileNotFoundError) as error:
        pieces = (printable(each) if isinstance(each, str) else each for each in pieces_of(error))
        error.args = (Message(*pieces),)
        raise
