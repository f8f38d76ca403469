"""Pieces of Markdown."""


def first_paragraph(docstring):
    """On one line."""
    return " ".join((docstring or "").strip().partition("\n\n")[0].split())


def table(headings, rows):
    """A table; nothing if it has no rows."""
    lines = [_row(row) for row in rows]
    return "\n".join([_row(headings), "|---" * len(headings) + "|", *lines]) if lines else ""


def _row(cells):
    return "| " + " | ".join(" ".join(cell.split()).replace("|", r"\|") for cell in cells) + " |"
