"""Finding files that repeat others, so that no sound is mixed in twice, and checking mixtures.

Names say what a file may hold, and a few short stretches of the audio say what it does hold.
"""

import contextlib
import dataclasses
import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from jaxsep.data.layouts.assembly import LOSSLESS_SUFFIXES, is_stem_file
from jaxsep.data.sources import File, Remainder, Source, Sum, padded
from jaxsep.data.spelling import is_mixture, lacked_by, looks_like_stem
from jaxsep.data.track import Catalogue, Track
from jaxsep.errors import UserError
from jaxsep.stems import MUSDB_STEMS, canonical, left_out_of

# Tracks with the same stems are taken to be alike, and this many of them are listened to.
_TRACKS_HEARD = 3
_STRETCHES, _STRETCH_SECONDS = 4, 0.2
# With more mixtures than this to check, each gets one stretch.
_MANY_TRACKS = 200
# A sum is right if its error is this far down. Lossy files cannot do better than the second.
_EXACT_DB, _ROUGH_DB = 30, 10
_SILENT = 1e-6
_APART = {*MUSDB_STEMS, "guitar", "piano"}
_SUNG = re.compile("voc|vox|voice|lead|backing|choir|harmony|speech")


class _Overlap(NamedTuple):
    """What to do about the files of every track that has one set of stems."""

    mixture: str | None
    """The stem that is the sum of all others."""
    dropped: list[str]
    rest: str | None
    inside: list[str]
    """The stems that `rest` holds. What they leave of it becomes `other`."""
    findings: list[str]


def without_overlaps(found: Catalogue, wanted: Collection[str] = ()) -> Catalogue:
    """Of a stem and its parts, the whole stays, unless one of the parts is `wanted`."""
    found = found.map(_with_named_mixture)
    alike: dict[tuple[str, ...], list[Track]] = defaultdict(list)
    for track in found.tracks:
        if track.aligned:
            alike[tuple(_given(track))].append(track)
    usual = {stem for stems in alike for stem in stems if stem in MUSDB_STEMS}
    with ThreadPoolExecutor() as pool:
        judged = pool.map(lambda tracks: _overlap(tracks, wanted, usual), alike.values())
        overlaps = dict(zip(alike, judged, strict=True))
    examples: dict[str, list[Track]] = defaultdict(list)
    for stems, overlap in overlaps.items():
        for finding in overlap.findings:
            examples[finding] += alike[stems]
    notes = [f"In {_some(tracks)}, {finding}" for finding, tracks in examples.items()]
    found = found.map(lambda t: _resolved(t, overlaps[tuple(_given(t))]) if t.aligned else t)
    return dataclasses.replace(found, notes=[*found.notes, *notes])


def mixture_warnings(tracks: Sequence[Track]) -> list[str]:
    """A warning, if the stems of any track do not add up to its mixture file."""
    # A .stem.mp4 file is slow to seek in, and has its stems by construction.
    packed = [track for track in tracks if _is_packed(track)][:_TRACKS_HEARD]
    tracks = [track for track in tracks if track.mixture and not _is_packed(track)] + packed
    stretches = _STRETCHES if len(tracks) <= _MANY_TRACKS else 1
    with ThreadPoolExecutor() as pool:
        measured = pool.map(lambda track: _mixture_error_db(track, stretches), tracks)
        errors = zip(measured, tracks, strict=True)
    wrong = sorted(((db, t) for db, t in errors if db is not None), key=lambda pair: -pair[0])
    if not wrong:
        return []
    tracks = [track for _, track in wrong]
    left_over = " What they leave is read as a stem." * any(map(_has_remainder, tracks))
    return [
        f"in {_some(tracks)}, the stems do not add up to the mixture (the error is at"
        f" {wrong[0][0]:+.0f} dB).{left_over} Look for a missing, repeated or rescaled stem, or"
        " remove the mixture file."
    ]


def _is_packed(track: Track) -> bool:
    return isinstance(track.mixture, File) and is_stem_file(track.mixture.path)


def _some(tracks: Sequence[Track]) -> str:
    return tracks[0].name + (f" and {len(tracks) - 1} more" if len(tracks) > 1 else "")


def _given(track: Track) -> dict[str, Source]:
    """The stems that are not worked out from the mixture."""
    return {
        stem: source
        for stem, source in track.sources.items()
        if not (isinstance(source, Remainder) and source.mixture is track.mixture)
    }


def _has_remainder(track: Track) -> bool:
    return len(_given(track)) < len(track.sources)


def _with_named_mixture(track: Track) -> Track:
    """`mixdown.wav` is the mixture, and so is `SONG/SONG.wav` beside well-known stems."""
    stems = _given(track)
    named = [stem for stem in stems if is_mixture(stem)]
    if (title := canonical(track.name)) in stems and not looks_like_stem(title):
        named += [title] if any(map(looks_like_stem, stems)) else []
    if not named or len(named) == len(stems) or not track.aligned:
        return track
    return _resolved(track, _Overlap(named[0], named[1:], None, [], []))


def _overlap(tracks: Sequence[Track], wanted: Collection[str], usual: set[str]) -> _Overlap:
    sources = _given(tracks[0])
    # The rest whose own stem is there comes first. Any second rest shares sounds with it.
    rests = sorted(filter(lacked_by, sources), key=lambda stem: lacked_by(stem) not in sources)
    rest, dropped, mixture = next(iter(rests), None), rests[1:], None
    findings = [f"{stem} overlaps {rest}, and is left out." for stem in dropped]
    stems = [stem for stem in sources if stem not in dropped]
    pair = {rest, lacked_by(rest)} if rest else set()
    may_be_sums = len(stems) > 2 and not any(isinstance(s, Sum) for s in sources.values())
    if set(stems) <= (pair or _APART) or not (rest or may_be_sums):
        return _Overlap(None, dropped, rest, [], findings)

    heard = {
        stem: np.concatenate([_sample(t, t.sources[stem]) for t in tracks[:_TRACKS_HEARD]])
        for stem in stems
    }
    floor = _SILENT * max(audio @ audio for audio in heard.values())
    audible = {stem: audio for stem, audio in heard.items() if audio @ audio > floor}
    sums = _sums(audible) if may_be_sums else {}
    for whole, parts in sums.items():
        if whole == rest:
            continue
        said = f"{whole} is the sum of {', '.join(parts)}"
        is_all = {*parts, *sums} >= set(audible) or (pair and pair <= set(parts))
        # Beside other songs' drums and bass, an unaccompanied `vocals` is still that stem.
        if is_all and not (whole in usual and len(usual) > 1) and not mixture:
            mixture = whole
            findings.append(f"{said}, and is read as the mixture.")
        elif set(parts) & set(wanted) or rest in parts:
            dropped.append(whole)
            findings.append(f"{said}, and is left out.")
        else:
            dropped += parts
            findings.append(f"{said}, which are left out. To use those, name them in --fold.")
    if not rest:
        return _Overlap(mixture, dropped, None, [], findings)

    beside = [stem for stem in stems if stem not in {*pair, *dropped, mixture}]
    inside = [
        stem
        for stem in beside
        if (_holds(heard[rest], heard[stem]) if stem in audible else not _SUNG.search(stem))
    ]
    if "other" in inside and "other" in audible:
        findings.append(f"{rest} repeats {', '.join(inside)}, and is left out.")
        return _Overlap(mixture, [*dropped, rest], None, [], findings)
    if inside := [stem for stem in inside if stem != "other"]:
        findings.append(f"{rest} holds {', '.join(inside)}. What they leave of it is `other`.")
    if apart := [s for s in beside if s in audible and s not in inside and not _SUNG.search(s)]:
        findings.append(f"{rest} does not hold {', '.join(apart)}, so all are mixed in.")
    return _Overlap(mixture, dropped, rest, inside, findings)


def _sums(heard: Mapping[str, np.ndarray]) -> dict[str, list[str]]:
    """Each stem that is the sum of two or more others, with those. A sum is louder than a part."""
    sums: dict[str, list[str]] = {}
    parts: list[str] = []
    for stem in sorted(heard, key=lambda stem: heard[stem] @ heard[stem]):
        if len(parts) > 1:
            basis = np.stack([heard[part] for part in parts])
            gains = np.linalg.lstsq(basis @ basis.T, basis @ heard[stem])[0]
            members = sorted(p for p, gain in zip(parts, gains, strict=True) if gain > 0.5)
            total = sum(heard[member] for member in members)
            if len(members) > 1 and _error_db(heard[stem], total) < -2 * _ROUGH_DB:
                sums[stem] = members
                continue
        parts.append(stem)
    return sums


def _holds(whole: np.ndarray, part: np.ndarray) -> bool:
    return bool(whole @ part > 0.5 * (part @ part))


def _resolved(track: Track, overlap: _Overlap) -> Track:
    rest = overlap.rest
    is_plain = not rest or left_out_of(rest)
    if is_plain and not (overlap.mixture or overlap.dropped or overlap.inside):
        return track
    sources = {stem: s for stem, s in _given(track).items() if stem not in overlap.dropped}
    mixture = sources.pop(overlap.mixture or "", None)
    mixture = track.mixture or mixture
    if rest and overlap.inside:
        inside = tuple(sources[stem] for stem in overlap.inside)
        sources["other"] = Remainder(sources.pop(rest), inside)
    rest = rest or next(filter(lacked_by, sources), None)
    missing = lacked_by(rest) if rest else "other"
    if mixture and missing and missing not in sources:
        sources[missing] = Remainder(mixture, tuple(sources.values()))
    return dataclasses.replace(track, sources=dict(sorted(sources.items())), mixture=mixture)


def _mixture_error_db(track: Track, stretches: int) -> float | None:
    """How loud the difference is beside the mixture, if it is too loud."""
    assert track.mixture
    given = _given(track)
    mixture = _sample(track, track.mixture, stretches)
    error = _error_db(mixture, sum(_sample(track, x, stretches) for x in given.values()))
    if _has_remainder(track) and (len(given) == 1 or "other" in given):
        # Something is meant to be left. Taking out a stem that is in the mixture makes it quieter.
        limit = 1
    else:
        limit = -_EXACT_DB if all(map(_is_exact, [track.mixture, *given.values()])) else -_ROUGH_DB
    return error if error > limit else None


def _is_exact(source: Source) -> bool:
    if isinstance(source, Sum):
        return all(map(_is_exact, source.parts))
    if isinstance(source, Remainder):
        return _is_exact(source.mixture)
    return isinstance(source, File) and source.path.suffix.lower() in LOSSLESS_SUFFIXES


def _error_db(whole: np.ndarray, total: np.ndarray | float) -> float:
    error, dither = whole - total, _SILENT * len(whole)
    return float(10 * np.log10((error @ error + 1e-6 * dither) / (whole @ whole + dither)))


def _sample(track: Track, source: Source, stretches: int = _STRETCHES) -> np.ndarray:
    """Stretches from all over the track, as one vector."""
    step = max(1, track.frames // stretches)
    frames = min(step, round(_STRETCH_SECONDS * track.sample_rate))
    sample = np.zeros((stretches, track.channels, frames))
    with contextlib.suppress(UserError):  # A damaged file is reported when it is used.
        for index in range(stretches):
            start = index * step + (step - frames) // 2
            sample[index] = padded(source, start, frames, track.channels)
    return sample.ravel()
