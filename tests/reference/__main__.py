"""Write docs/reference from the code. From tests/: `python -m reference`."""

from reference.pages import FOLDER, PAGES, render

for name in PAGES:
    (FOLDER / name).write_text(render(name), encoding="utf-8")
    print(f"Wrote {FOLDER / name}")
