"""The generated pages of the manual."""

from pathlib import Path

from reference import api, columns, configuration, flags

FOLDER = Path(__file__).resolve().parents[2] / "docs" / "reference"
PAGES = {"api.md": api, "columns.md": columns, "configuration.md": configuration, "flags.md": flags}
NOTICE = "<!-- Generated from the code. To change it, run `python -m reference` from tests/. -->"


def render(name):
    """One page's text."""
    return "\n\n".join([NOTICE, *filter(None, PAGES[name].paragraphs())]) + "\n"
