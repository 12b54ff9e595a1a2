"""Tables for people, in which users' text stays text."""

import re
import sys
import unicodedata
from collections.abc import Iterable, Sequence

from rich.cells import cell_len

NAMED = 5  # the most cells, columns or values that a message lists
_JOINERS = "\u00ad\u200c\u200d"  # which words and emoji are spelt with
# All but a tab and a line break; and the marks that reverse the order of what follows.
_CONTROL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]|\r(?!\n)")
_LATEX = str.maketrans(
    {each: f"\\{each}" for each in "#$%&_{}"}
    | {each: f"{{{each}}}" for each in "[]*"}  # which a line's end would take for its own
    | {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
)


def printable(value: object) -> str:
    """Text on one line, with control characters spelt out so that a terminal only shows them."""
    return "".join(c if _is_shown(c) else ascii(c)[1:-1] for c in str(value))


def _is_shown(character: str) -> bool:
    is_space = unicodedata.category(character) == "Zs"
    return character.isprintable() or is_space or character in _JOINERS


def quoted(value: object) -> str:
    """A name in a sentence. Unlike `repr`, it spells out no space or joiner."""
    return f"'{printable(value)}'" if isinstance(value, str) else repr(value)


def listed(items: Iterable[str], between: str = ", ") -> str:
    """The first few, and how many more there are."""
    every = list(items)
    more = f"{between}and {len(every) - NAMED} more" if len(every) > NAMED else ""
    return between.join(every[:NAMED]) + more


def fold(text: str) -> str:
    """Text with its case, and its kinds of space, evened out."""
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", text).casefold()).strip()


def without_controls(text: str) -> str:
    """Text for a file, which a terminal may be given too. What that would obey is spelt out."""
    return _CONTROL.sub(lambda found: printable(found[0]), text)


def brief(value: object) -> str:
    """A parameter's value, with floats to six digits."""
    if isinstance(value, tuple):
        return f"({', '.join(map(brief, value))})"
    return f"{value:g}" if isinstance(value, float) else str(value)


def share(value: float) -> str:
    """To three places, or four for a rare class."""
    return f"{value:.4f}" if 0.00005 <= value < 0.01 else f"{value:.3f}"


def span(lower: float, upper: float) -> str:
    """A share's interval."""
    return f"[{share(lower)}, {share(upper)}]"


def latex(value: object) -> str:
    """Text that LaTeX prints as it is."""
    return printable(value).translate(_LATEX)


def note(text: str) -> None:
    """Tell a command's user something that is no part of its output."""
    tell(f"note: {text}")


def tell(text: str) -> None:
    """Write a line to standard error, if there is one. With none, `print` uses standard output."""
    if sys.stderr is not None:
        sys.stderr.write(f"osls: {printable(text)}\n")


def table(header: Sequence[str], rows: Iterable[Sequence[object]], labels: int = 1) -> str:
    """A table in Markdown, aligned so that it reads well as plain text too.

    Args:
        labels: how many leading columns are aligned left; the rest hold numbers.
    """
    cells = [[printable(cell).replace("|", r"\|") for cell in row] for row in (header, *rows)]
    widths = [max(3, *map(cell_len, column)) for column in zip(*cells, strict=True)]
    rule = [
        "-" * width if i < labels else "-" * (width - 1) + ":" for i, width in enumerate(widths)
    ]

    def line(row: Sequence[str]) -> str:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)]
        padded = [row[i] + gap if i < labels else gap + row[i] for i, gap in enumerate(gaps)]
        return "| " + " | ".join(padded) + " |"

    return "\n".join(map(line, [cells[0], rule, *cells[1:]]))
