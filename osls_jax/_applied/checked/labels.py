"""What the labels of checked rows mean: a known class, a kind of novel one, or a blank."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

from osls_jax._applied.tables import cells
from osls_jax._applied.tables.labels import NO_LABEL, NOT_A_LABEL, is_near, meaning
from osls_jax._applied.tables.table import trimmed
from osls_jax._core.model.checks import is_missing
from osls_jax._methods.checked.shares import BLANK
from osls_jax._runtime.text import fold, without_controls
from osls_jax._stored.schema import stored

# What people write when they cannot tell, in several languages, with no marks or apostrophes.
_HEDGE = re.compile(
    r"\b(un(sure|certain|clear|decided|decidable|readable|sicher|klar)|maybe|perhaps|probably"
    r"|possibly|likely|skip\w*|ambiguous|illegible|(in)?doubt\w*|dunno|indeterminate|inconclusive"
    r"|(not|no|dont|cant|cannot|couldnt|unable to|hard to) (be )?(sure|certain|clear|know|tell|say"
    r"|idea|clue|decide|determined?|read|see|label(l?ed)?|checked|applicable|available|s[eé]|sei)"
    r"|vielleicht|(weiss|sais|weet) (nicht|pas|niet)|não sei|non so|keine ahnung|incert(ain|[oa])e?"
    r"|dudos[oa]|onzeker|не знаю|не уверена?)\b|不明|不确定|わからない"
    r"|^(unknown|unk|undetermined|unlabell?ed|unchecked|pass|tbd|tbc|todo|to do|idk|dk|n a|n d|nd"
    r"|nsp|x+|blank|empty|missing|later|pending|review|recheck|check|either|both|blurry|unbekannt"
    r"|inconnue?|desconocid[oa]|)$"
)


@stored
@dataclasses.dataclass
class CheckedLabels:
    """The labels of a sample's checked rows.

    Attributes:
        classes: the known classes' labels, and then the novel one's.
        kinds: the names that novel rows were given.
        codes: by row, `BLANK`, a known class, or K and up for the kinds.
        texts: by row, the label as it was given, unless it is blank.
        doubtful: the words that were read as blank.
    """

    classes: Sequence[Any]
    kinds: list[Any] = dataclasses.field(default_factory=list)
    codes: dict[int, int] = dataclasses.field(default_factory=dict)
    texts: dict[int, str] = dataclasses.field(default_factory=dict)
    doubtful: tuple[str, ...] = ()

    def add(self, row: int, label: Any, place: str) -> None:
        """Take one row's label. A blank leaves an earlier label as it is.

        Args:
            place: where the label stands, for an error.
        """
        earlier, code = self.codes.get(row, BLANK), self._code(label, place)
        if earlier != code and BLANK not in (earlier, code):
            raise ValueError(
                f"{place}: this row is given twice, as {self.texts[row]!r} and as {str(label)!r}; "
                "keep one label."
            )
        self.codes[row] = max(earlier, code)
        if code != BLANK:
            self.texts[row] = str(label)

    def known(self) -> dict[int, int]:
        """The class of each row that is not blank, K being novel."""
        novel = len(self.classes) - 1
        return {row: min(code, novel) for row, code in self.codes.items() if code != BLANK}

    def _code(self, label: Any, place: str) -> int:
        *known, novel = self.classes
        if is_missing(label):
            return BLANK
        if label in known:
            return known.index(label)
        text = trimmed(str(label)).removeprefix("'")  # which keeps a spreadsheet from computing
        if same := _same(text, known):
            if len(same) > 1:
                names = " or ".join(repr(known[k]) for k in same)
                raise ValueError(f"{place}: {label!r} could be {names}; spell it as one of them.")
            return same[0]
        if _same(text, [novel]):
            return self._kind(novel)
        if text.casefold() in NO_LABEL - {"?"} | {"-"}:
            return BLANK
        if cells.is_error(text):
            raise ValueError(f"{place}: {label!r} {NOT_A_LABEL}.")
        start, colon, kind = text.partition(":")
        if colon and fold(start) in (fold(str(novel)), "novel"):
            return self._kind(kind.strip() or novel)
        if _is_hedged(text, self.classes):
            self.doubtful = tuple({**dict.fromkeys(self.doubtful), text: None})
            return BLANK
        remedy = f"If it is a novel class, write 'novel: {text}'."
        for name in known:
            if is_near(fold(text), fold(str(name))):
                raise ValueError(
                    f"{place}: is {label!r} the known class {name!r}? If so, spell it alike. "
                    f"{remedy}"
                )
        if _number(text) is not None and all(_number(str(name)) is None for name in known):
            raise ValueError(
                f"{place}: {label!r} is a number, but the classes have names, such as "
                f"{known[0]!r}; give the name. {remedy}"
            )
        return self._kind(text.removesuffix(".") or text if isinstance(label, str) else label)

    def _kind(self, name: Any) -> int:
        if not (same := _same(str(name), self.kinds)):
            same, self.kinds = [len(self.kinds)], [*self.kinds, name]
        return len(self.classes) - 1 + same[0]


def _same(text: str, names: Sequence[Any]) -> list[int]:
    """The names that it is, or else is but for case, or but for how a number is written."""
    text, *written = (without_controls(trimmed(str(each))) for each in (text, *names))
    for key in (str, meaning, _number):
        found = [k for k, name in enumerate(written) if key(name) == key(text)]
        if found and key(text) is not None:
            return found
    return []


def _is_hedged(text: str, classes: Sequence[Any]) -> bool:
    """Whether it expresses doubt, asks a question, or names a choice among classes."""
    words = " ".join(re.findall(r"[^\W_]+", re.sub("['’]", "", fold(text))))
    choices = re.split(r" or |[/|]", fold(text))
    is_choice = len(choices) > 1 and any(_same(each, classes) for each in choices)
    return "?" in fold(text) or is_choice or bool(_HEDGE.search(words))


def _number(text: str) -> float | None:
    return next(iter(cells.readings(text)), None)
