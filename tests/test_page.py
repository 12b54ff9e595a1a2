"""The HTML report and a notebook's tables: as parsed, and in a browser."""

import functools
import shutil
from html.parser import HTMLParser

import cohorts
import numpy as np
import pandas as pd
import pytest

HOSTILE = ["<script>document.title='ran'</script>", "<img src=x.png>&amp;", "</table>\x1b[2J"]
HEADINGS = ["Warnings, and what to do", "Clusters of novel rows", "How the answer was made"]


class Parsed(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.attributes, self.texts = [], set(), []
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes |= {name for name, _ in attributes}

    def handle_data(self, data):
        self.texts.append((self.tags[-1] if self.tags else "", data))

    def within(self, tag):
        return [text for own, text in self.texts if own == tag and text.strip()]


@functools.cache
def hostile(many):
    x, y, u, hidden, sample = cohorts.twelve()[0]
    x, u = (pd.DataFrame(each, columns=HOSTILE) for each in (x, u))
    y = pd.Series(y).replace(dict(zip("abc", HOSTILE, strict=True)))
    sample = pd.Series(sample).replace({"s0": HOSTILE[0], "s1": "a_name_with_no_break" * 4})
    if many:
        return cohorts.fitted(x, y, u, hidden, sample)
    return cohorts.fitted(x, y, u[:400], hidden, None)


def written(path, many):
    model = hostile(many)
    if many:
        groups = pd.Series(np.repeat(HOSTILE[:2], 6), list(model.cohort_.samples), name=HOSTILE[2])
        model.cohort_.to_html(path, compare=groups)
    else:
        model.to_html(path)
    return path


@pytest.mark.parametrize("many", [False, True])
def test_the_page_opens_with_the_finding_and_text_stays_text(tmp_path, many):
    source = written(tmp_path / "report.html", many).read_text("utf-8")
    page, model = Parsed(source), hostile(many)
    share, (lower, upper) = model.proportions_[-1], model.intervals()[-1]
    assert page.within("h1")[0].startswith(f"A novel class makes up an estimated {share:.1%}")
    assert f"{lower:.1%} to {upper:.1%}" in page.within("h1")[0]
    assert [title for title in page.within("h2") if title in HEADINGS] == HEADINGS
    assert set(HOSTILE[:2]) <= set(page.within("th"))
    assert not {"script", "img", "link", "a"} & set(page.tags)
    assert not {"src", "href", "style"} & page.attributes
    assert "\x1b" not in source


def test_a_notebook_shows_the_tables():
    model = hostile(True)
    for source in model._repr_html_(), model._repr_mimebundle_()["text/html"]:
        assert {HOSTILE[0], "s11"} <= set(Parsed(source).within("th"))
        assert f"{model.proportions_[-1]:.3f}" in Parsed(source).within("td")
    assert Parsed(model.cohort_._repr_html_()).tags.count("tr") == 13
    assert "s11" in repr(model.cohort_)


def test_a_path_that_cannot_be_written_is_refused(tmp_path):
    with pytest.raises((ValueError, OSError), match="nowhere"):
        hostile(True).to_html(tmp_path / "nowhere" / "report.html")


@pytest.mark.slow
def test_in_a_browser_it_loads_nothing_fits_a_phone_and_prints(tmp_path):
    playwright = pytest.importorskip("playwright.sync_api")
    if not (program := shutil.which("chromium")):
        pytest.skip("install chromium")
    overflow = "document.documentElement.scrollWidth - document.documentElement.clientWidth"
    dots = "each => each.map(dot => dot.getBoundingClientRect().x + 4.5)"
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=program)
        for many in (False, True):
            page, asked = browser.new_page(offline=True), []
            page.on("request", lambda request, asked=asked: asked.append(request.url))
            page.goto(address := written(tmp_path / f"{many}.html", many).as_uri())
            assert (asked, page.title()[:12]) == ([address], "Class shares")
            assert HOSTILE[0] in page.inner_text("main")
            places = page.locator("figure").first.locator("circle").evaluate_all(dots)
            assert np.corrcoef(places, hostile(many).proportions_)[0, 1] > 0.99
            for media, width in (("screen", 1200), ("screen", 360), ("print", 670)):
                page.emulate_media(media=media)
                page.set_viewport_size({"width": width, "height": 800})
                assert page.evaluate(overflow) == 0
            assert page.pdf().startswith(b"%PDF")


def test_spaces_and_joiners_of_any_script_are_shown_as_they_are(tmp_path):
    names = ["5\xa0mg", "T\u3000cell", "\u0645\u06cc\u200c\u0634\u0648\u062f"]
    x, y, u, hidden, _ = cohorts.twelve()[0]
    x, u = (pd.DataFrame(each, columns=names) for each in (x, u[:400]))
    y = pd.Series(y).replace(dict(zip("abc", names, strict=True)))
    cohorts.fitted(x, y, u, hidden, None).to_html(tmp_path / "page.html")
    text = " ".join(
        text
        for tag, text in Parsed((tmp_path / "page.html").read_text("utf-8")).texts
        if tag != "style"
    )
    assert "\\" not in text
    assert all(text.count(name) >= 2 for name in names)
