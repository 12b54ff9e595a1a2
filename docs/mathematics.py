"""A Markdown extension that turns TeX into MathML, which browsers draw with no script to fetch."""

import html
import re

from latex2mathml.converter import convert
from markdown import Extension, Markdown
from markdown.postprocessors import Postprocessor

TEX = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


class Drawn(Postprocessor):
    def run(self, text: str) -> str:
        def drawn(match: re.Match[str]) -> str:
            display = "block" if match[1] == "div" else "inline"
            return convert(html.unescape(match[2]), display=display)

        return TEX.sub(drawn, text)


class MathML(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        md.postprocessors.register(Drawn(md), "mathml", 0)
