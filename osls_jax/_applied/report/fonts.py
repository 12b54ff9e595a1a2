"""Fonts for labels in scripts that matplotlib's own font lacks."""

import contextlib
import warnings
from collections.abc import Iterator


@contextlib.contextmanager
def covering(text: str) -> Iterator[set[str]]:
    """Draw with whichever installed fonts have these characters. It yields those that none has."""
    import matplotlib
    from matplotlib import font_manager

    def drawn_by(path: str) -> set[str]:
        with contextlib.suppress(OSError, RuntimeError):  # a font that is gone, or a bitmap one
            font = font_manager.get_font(path)
            return {character for character in lacking if font.get_char_index(ord(character))}
        return set()

    families, lacking = list(matplotlib.rcParams["font.family"]), set(text)
    lacking -= drawn_by(font_manager.findfont(font_manager.FontProperties()))
    for font in font_manager.fontManager.ttflist:
        plain = font.style == "normal" and font.weight == 400 and "Last Resort" not in font.name
        if lacking and plain and (found := drawn_by(font.fname)):
            families.append(font.name)
            lacking -= found
    # Text that stays text in an SVG is drawn with its viewer's fonts.
    settings = {"font.family": families} | ({"svg.fonttype": "none"} if lacking else {})
    with matplotlib.rc_context(settings), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", r"Glyph \d+|Matplotlib currently does not support")
        yield lacking
