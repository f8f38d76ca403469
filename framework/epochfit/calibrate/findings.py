"""What a preparation has to say of the frames that could not be taken as they came."""

from collections.abc import Iterator, Mapping

from epochfit.calibrate.agreement import Agreement
from epochfit.calibrate.astrometry import Astrometry
from epochfit.calibrate.pixels import frame_title
from epochfit.calibrate.solving import Standing
from epochfit.calibrate.zeropoints import ZeroPoints
from epochfit.interfaces.reader import Frame
from epochfit.notices import some_of


def disagreements(
    frames: Mapping[int, Frame], fluxes: ZeroPoints, places: Astrometry, agreement: Agreement
) -> Iterator[str]:
    """Warnings: a sentence for each way in which frames that are kept disagreed with the rest."""
    for what, standings in (("zero point", fluxes.standings), ("WCS", places.standings)):
        for standing, outcome in (
            (Standing.CORRECTED, "so it was corrected"),
            (Standing.WIDENED, "so its error was widened"),
        ):
            if titles := [frame_title(frames[n]) for n, s in standings.items() if s is standing]:
                yield f"The stars contradict the stated {what} of {some_of(titles)}, {outcome}."
    for number, conflict in agreement.conflicts.items():
        yield f"{frame_title(frames[number])}: kept, as your table places it, but {conflict}."
    yield from (*fluxes.warnings, *places.warnings)


def unchecked(
    frames: Mapping[int, Frame], fluxes: ZeroPoints, places: Astrometry, agreement: Agreement
) -> Iterator[str]:
    """Notes: which frames overlap others, and yet could not be checked against them."""
    bands = {n: frame.exposure.info.band for n, frame in frames.items()}
    unscaled = [
        n
        for n, others in agreement.overlaps.items()
        if fluxes.standings[n] is Standing.UNCHECKED and any(bands[m] == bands[n] for m in others)
    ]
    unplaced = [n for n in agreement.unconfirmed if not places.stars[n]]
    for what, numbers in (("place", unplaced), ("zero point", unscaled)):
        if numbers:
            titles = some_of([frame_title(frames[n]) for n in numbers])
            yield f"Too few stars are shared to check the {what} of {titles}. It stands as stated."
