"""Files' bytes as text, in whatever encodings they were saved."""

import codecs
import re
from collections.abc import Iterable, Mapping

import charset_normalizer

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gbk", "cp949", "cp950"]
# These are too alike to be guessed, but another file's words can show them.
_OTHER_PAGES = ["cp1252", "cp1250", "cp1254", "cp1257", "mac_roman", "cp850", "koi8-r", "cp866"]
_SAMPLE = 2**20  # bytes or characters of a file whose words are looked at


def decode(
    files: Mapping[str, bytes], encoding: str | None, others: Iterable[str]
) -> dict[str, tuple[str, list[str]]]:
    """Each file's text, and a note if its encoding had to be guessed.

    The guess is made for all files at once. Were a word read one way in one file and another way
    in the next, it would tell their rows apart, and so fake a novel class.

    Args:
        others: text from files of other kinds.
    """
    sure = {source: _evident(raw, encoding) for source, raw in files.items()}
    found: dict[str, tuple[str, list[str]]] = {
        source: (_text(source, files[source], name), []) for source, name in sure.items() if name
    }
    samples = {source: _sample(files[source]) for source in files if source not in found}
    if not samples:
        return found
    guess = _code_page(b"\n".join(samples.values()))
    known = set().union(*map(_words, (*others, *(text for text, _ in found.values()))))
    for source, sample in samples.items():
        readings = {
            page: _words(sample.decode(page))
            for page in (guess, _code_page(sample), *_OTHER_PAGES, *_CODE_PAGES)
            if "\ufffd" not in sample.decode(page, "replace")
        }
        page = max(readings, key=lambda page: len(readings[page] & known), default=guess)
        known |= readings.get(page, set())
        note = f"{source} was read as {page}; if names look wrong, give --encoding."
        found[source] = _text(source, files[source], page), [note]
    return found


def _evident(raw: bytes, given: str | None) -> str | None:
    """The encoding, unless it is a code page that must be guessed. A byte-order mark decides."""
    if encoding := next((name for mark, name in _MARKS if raw.startswith(mark)), given):
        return encoding
    if raw[:400].count(0) > len(raw[:400]) // 4:
        return "utf-16-be" if raw[:400:2].count(0) > raw[1:400:2].count(0) else "utf-16-le"
    if raw.isascii():
        return "UTF-8"
    text = raw.decode("utf-8", "replace")  # a damaged byte or two does not make it something else
    foreign = len(text) - len(text.encode("ascii", "ignore"))
    return "UTF-8" if 4 * text.count("\ufffd") <= foreign else None


def _text(source: str, raw: bytes, encoding: str) -> str:
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        problem = f"this is not {encoding} text; mend the row, or give --encoding"
        raise ValueError(f"{source}, row {line}: {problem}.") from None
    except LookupError:
        raise ValueError(f"--encoding is {encoding!r}; give one like utf-8 or cp1250.") from None


def _sample(raw: bytes) -> bytes:
    """The different words that are not ASCII, from the first such on."""
    first = re.search(rb"[\x80-\xff]", raw)
    start = max(first.start() - 100, 0) if first else 0
    words = re.findall(rb"[@-\xff]+", raw[start : start + _SAMPLE])
    words = words[:-1] if start + _SAMPLE < len(raw) else words  # the last may be cut
    return b" ".join(word for word in dict.fromkeys(words) if not word.isascii())


def _words(text: str) -> set[str]:
    return {word for word in re.findall(r"[^\W\d]+", text[:_SAMPLE].lower()) if not word.isascii()}


def _code_page(words: bytes) -> str:
    """The likeliest Windows code page."""
    # Detectors confuse the Latin code pages on a few labels. Only other scripts come in runs.
    if not re.search(rb"[\x80-\xff]{3}|(?:[\x81-\x9f][@-~]){2}", words):
        return "cp1252"
    best = charset_normalizer.from_bytes(words, cp_isolation=_CODE_PAGES).best()
    return "cp1252" if best is None else best.encoding
