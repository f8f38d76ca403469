"""HTML in which a plain string is always text."""

from collections.abc import Iterable, Sequence
from html import escape


class Markup(str):
    """HTML that this package made. Any other string is escaped."""


def join(children: Iterable[object]) -> Markup:
    return Markup("".join(c if isinstance(c, Markup) else escape(str(c)) for c in children))


def tag(name: str, /, *children: object, **attributes: object) -> Markup:
    """An element. `class_` and `data_kind` become the attributes `class` and `data-kind`."""
    pairs = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{escape(str(value))}"'
        for key, value in attributes.items()
    )
    return Markup(f"<{name}{pairs}>" + ("" if name == "img" else f"{join(children)}</{name}>"))


def table(headings: Sequence[object], rows: Iterable[Sequence[object]]) -> Markup:
    """A table that scrolls sideways if it must."""
    head = tag("thead", tag("tr", *(tag("th", heading) for heading in headings)))
    body = tag("tbody", *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows))
    return tag("div", tag("table", head, body), class_="scroll")


def note(*words: object) -> Markup:
    """Something that is missing from the page, and why."""
    return tag("p", *words, class_="note")
