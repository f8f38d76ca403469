"""From filters to the names of bands, such that two filters never share one."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from epochfit.plugin import InputError
from epochfit_plugins.readers.headers.keywords import Keywords
from epochfit_plugins.readers.problems import Gap

_NAMING_KEYS = ("BAND", "FILTER")
# A camera may have several wheels, each of which holds a filter or an empty slot.
_WHEEL_KEYS = (
    *("PUPIL", "FILTER1", "FILTER2", "FILTER3", "FILTER01", "FILTER02", "FILTNAM1", "FILTNAM2"),
    *("ESO INS FILT1 NAME", "ESO INS FILT2 NAME"),
)
_EMPTY_SLOT = re.compile(r"(clear|open|empty|none|blank|free|air)(\d?[lsp]?|_.*)|n/a", re.I)
_NO_NAME = re.compile(r"\W+|n/a", re.I)
_WORD = re.compile(r"\[[^\]]*\](?!\S)|\S+")  # A forbidden line, such as [S II], is one.
_SPACE_FILTER = re.compile(r"F\d{3,4}[A-Z]{1,2}\d?")  # as HST and JWST name theirs
# Words that say whose filter it is, and not which.
_FAMILY = re.compile(
    r"sloan|sdss|johnson|cousins|kron|bessell?|harris|gunn|str(o|oe)mgren|washington|mko|2mass|"
    r"ps1|pan-?starrs|decam|des|hsc|lsst|ztf|wise|vista|(johnson|kron)-cousins|filter|band",
    re.I,
)


def plain_name(text: str) -> str:
    """A header's name for a filter, with `_` for whatever cannot be in a column's name."""
    return "_".join(re.findall(r"[\w.+'*-]+", re.sub(r"^\W+", "", text)))


def band_name(cell: Any) -> str:
    """A band's name, fit to end a column's name."""
    name = str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell).strip()
    if not re.fullmatch(r"\w[\w.+'*-]{0,63}", name) or name.lower().endswith("_err"):
        raise InputError(
            f"the band {name!r:.70} cannot end a column's name. Name it in the band column with "
            "letters, digits and _ . + - only, and no _err at the end."
        )
    return name


@dataclass(frozen=True)
class Filter:
    """What an exposure was taken through."""

    name: str
    """Of its band, unless another filter in the survey has the same."""
    origin: str
    details: tuple[str, ...] = ()
    """The rest of its description."""
    in_header: str | None = None
    """The header's name for it, where the table gave it one."""
    camera: str = field(default="", compare=False)
    """The header's name for the camera, where the table names no band."""

    @classmethod
    def of(cls, header: Keywords) -> "Filter":
        """The filter that a header describes."""
        wheels = [key for key in _WHEEL_KEYS if isinstance(header.get(key), str)]
        slots = {key: text for key in (*_NAMING_KEYS, *wheels) if (text := header.text(key))}
        slots = {key: text for key, text in slots.items() if not _NO_NAME.fullmatch(text)}
        if not slots:
            raise Gap("band", "no band: the header has no BAND or FILTER. Add a band column.")
        filled = {key: text for key, text in slots.items() if not _EMPTY_SLOT.fullmatch(text)}
        keys = list(filled or slots)[:1]
        words = [word for word in _WORD.findall(slots[keys[0]]) if plain_name(word)]
        name = plain_name(words[0])
        if _FAMILY.fullmatch(name) and len(words) > 1:
            name = _joined(words[:2])
        # Such a filter in a second wheel narrows the first, as NIRCam's F470N does F444W.
        for key in wheels:
            if _SPACE_FILTER.fullmatch(slots[key]) and slots[key] not in name:
                name = f"{name}-{slots[key]}"
                keys.append(key)
        said = [name, words[0], *re.split("[-_]", name)]
        details = _new_words(_WORD.findall(" ".join(filled.values())), said)
        return cls(band_name(name), " and ".join(keys), details, camera=_camera(header))

    @classmethod
    def named(cls, band: str, origin: str, header: Keywords) -> "Filter":
        """The filter that an instrument names."""
        return cls(band_name(band), origin, camera=_camera(header))

    @classmethod
    def listed(cls, band: str, pupil: Any, header: Keywords) -> "Filter":
        """The filter in a table's band column, and in its `pupil` column if it has one."""
        filled = isinstance(pupil, str) and not _EMPTY_SLOT.fullmatch(pupil)
        details = _new_words(pupil.split() if filled else [], [band])
        try:
            return cls(band, "the table", details, cls.of(header).name)
        except InputError:
            return cls(band, "the table", details)

    def is_called(self, *names: str) -> bool:
        """Whether the name is one of `names`, with or without a prefix such as `2MASS_`."""
        return _last_part(self.name) in names


def name_bands(filters: Sequence[Filter], warnings: list[str]) -> list[str]:
    """The band of each filter. Those that differ under one name get their details added to it."""
    kinds: dict[str, dict[str, Filter]] = defaultdict(dict)
    for each in filters:
        kinds[each.name].setdefault(_spelling(each), each)
    names: dict[tuple[str, str], str] = {}
    taken = set(kinds)
    for name, spellings in kinds.items():
        taken.remove(name)
        meant = {spelling: _in_full(spelling, spellings) for spelling in spellings}
        distinct = [spellings[spelling] for spelling in dict.fromkeys(meant.values())]
        bands = dict(zip(distinct, _distinct_names(distinct, taken), strict=True))
        names |= {(name, spelling): bands[spellings[full]] for spelling, full in meant.items()}
        if len(bands) > 1:
            warnings.append(
                f"{len(bands)} different filters are all called '{name}', so they are fitted as "
                f"the bands {', '.join(bands.values())}. To rename or join them, give the "
                "bands yourself, as in a band column."
            )
    found = [names[each.name, _spelling(each)] for each in filters]
    warnings += [*_mixtures(filters, found), *_shared_by_cameras(filters, found)]
    return found


def _mixtures(filters: Sequence[Filter], bands: Sequence[str]) -> Iterator[str]:
    """A warning for each band of the table's in which the headers name different filters."""
    written: dict[str, dict[str, str]] = defaultdict(dict)
    for each, band in zip(filters, bands, strict=True):
        if each.in_header:
            written[band].setdefault(_last_part(each.in_header).lower(), each.in_header)
    for band, names in written.items():
        if len(names) > 1:
            yield (
                f"the band '{band}' is given to exposures whose headers name different filters "
                f"({', '.join(names.values())}), and one flux is fitted to them all. Unless "
                "those filters are alike, correct the band column."
            )


def _camera(header: Keywords) -> str:
    """Some pipelines write the chip's number after the camera's name."""
    return re.sub(r"[ _/-]+\d+$", "", header.text("INSTRUME")) or header.text("TELESCOP")


def _shared_by_cameras(filters: Sequence[Filter], bands: Sequence[str]) -> Iterator[str]:
    """A warning for each band that the headers of different cameras call by one name."""
    cameras: dict[str, dict[str, str]] = defaultdict(dict)
    for each, band in zip(filters, bands, strict=True):
        if each.camera:
            cameras[band].setdefault(each.camera.lower(), each.camera)
    for band, names in cameras.items():
        if len(names) > 1:
            yield (
                f"the band '{band}' holds exposures from different cameras "
                f"({', '.join(names.values())}), and one flux is fitted to them all, though their "
                "filters may differ. Add a band column, with one name or with several."
            )


def _last_part(name: str) -> str:
    return re.split("[-_]", name)[-1]


def _new_words(words: Iterable[str], said: Iterable[str]) -> tuple[str, ...]:
    """Each of `words` once, less those already `said`, whatever their letter case."""
    first = dict.fromkeys(map(str.lower, said), "")
    for word in words:
        first.setdefault(word.lower(), word)
    return tuple(filter(None, first.values()))


def _joined(words: Iterable[str]) -> str:
    return "_".join(filter(None, (re.sub(r"[^\w.+'*-]", "", word) for word in words)))


def _spelling(described: Filter) -> str:
    return "".join(f"{word.lower()} " for word in described.details)


def _in_full(spelling: str, spellings: Iterable[str]) -> str:
    """The description that `spelling` abridges, as 'g' does 'g DECam c0001' but not 'g narrow'."""
    longer = [other for other in spellings if other.startswith(spelling) and other != spelling]
    fullest = max(longer, key=len, default="")
    alone = all(map(fullest.startswith, longer))
    return fullest if longer and alone and _FAMILY.fullmatch(fullest.split()[0]) else spelling


def _distinct_names(filters: Sequence[Filter], taken: set[str]) -> Iterator[str]:
    """For filters of one name: that name, with the first detail that is not common to all.

    No name is among those `taken`, to which each is added.
    """
    for each in filters:
        own = [word for word in each.details if any(word not in f.details for f in filters)]
        name = stem = _joined([each.name, *own[:1]])[:60]
        count = 1
        while name in taken:
            name = f"{stem}_{(count := count + 1)}"
        taken.add(name)
        yield band_name(name)
