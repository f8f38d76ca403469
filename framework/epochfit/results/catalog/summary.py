"""A run in a few lines of text."""

from collections import Counter

import numpy as np
import pyarrow as pa

from epochfit.arrays import Array
from epochfit.flags import Flag
from epochfit.results.catalog.verdicts import Verdicts
from epochfit.store.reading import Store

MAX_LISTED = 10  # suspect exposures named


def counted(number: int, noun: str) -> str:
    """Such as "1 source" or "1,200 sources"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def summarize_run(store: Store, zeropoints: pa.Table) -> str:
    """Counts, flags and suspect zero points."""
    catalog = store.aligned_catalog()
    verdicts = Verdicts.of(catalog, tuple(store.descriptions))
    bands = Counter(exposure["band"] for exposure in store.manifest["exposures"])
    lines = [
        f"{counted(len(catalog), 'source')} on {counted(bands.total(), 'exposure')} "
        f"({', '.join(f'{band}: {count}' for band, count in bands.items())}), in {store.folder}"
    ]
    for step in store.manifest["derived"]:
        lines.append(f"derived from {step['parent']}: {', '.join(step['steps']) or 'a selection'}")
    lines += _model_lines(verdicts)
    suspects = zeropoints.filter(zeropoints["suspect"]).to_pylist()
    if suspects:
        lines.append(f"suspect zero points on {counted(len(suspects), 'exposure')}:")
    for row in sorted(suspects, key=lambda row: -abs(row["offset"]))[:MAX_LISTED]:
        lines.append(
            f"  exposure {row['exposure']} ({row['name']}): add {row['offset']:+.3f} "
            f"± {row['offset_err']:.3f} mag, from {counted(row['n_sources'], 'source')}; "
            f"the run assumed ± {row['zeropoint_err']:g}"
        )
    if len(suspects) > MAX_LISTED:
        lines.append("  and more, in `run.zeropoints`")
    if store.manifest.get("quick"):
        lines.append(
            "These are best fits with Gaussian errors. Run again without --quick to sample."
        )
    return "\n".join([*lines, *store.manifest.get("notes", ())])


def _model_lines(verdicts: Verdicts) -> list[str]:
    """How the sources fared under their best models. A galaxy's failure as a star is not news."""
    fitted = verdicts.best >= 0
    counts = np.bincount(verdicts.best[fitted], minlength=len(verdicts.labels))
    shares = [f"{label} for {n:,}" for label, n in zip(verdicts.labels, counts, strict=True) if n]
    shares += [f"none for {(~fitted).sum():,}"] if not fitted.all() else []
    lines = [
        f"best model: {', '.join(shares) or 'none'}",
        f"flagged (!): {verdicts.doubtful.sum():,}",
    ]

    def add(among: Array, severe: bool, name: str, words: str) -> None:
        if among.any():
            lines.append(f"  {among.sum():>7,} {'!' if severe else ' '} {name:<19}{words}")

    words = "Another of the source's models is flagged, and may be the right one."
    add(verdicts.doubtful & ~verdicts.flagged(), True, "(a rival model)", words)
    for flag in sorted(Flag, key=lambda flag: not flag.severe):
        add(verdicts.flagged(flag.column), flag.severe, flag.name.lower(), flag.description)
    # An exception is a fault in the code, whichever model raised it.
    for label in verdicts.labels:
        for flag in (Flag.FAILED, Flag.OPERATOR_FAILED):
            if count := verdicts.catalog[f"{label}_{flag.column}"].to_numpy().sum():
                lines.append(
                    f"{label}: {flag.name.lower()} on {counted(count, 'source')}; see run.log"
                )
    return lines
