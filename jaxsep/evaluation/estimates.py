"""A folder of estimates, `<track>/<stem>.wav` or `<track>_<stem>.wav`, as a system to evaluate."""

import logging
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxsep.arrays import Audio, AudioByStem
from jaxsep.audio import decode
from jaxsep.audio.channels import match_channels
from jaxsep.audio.resample import resample
from jaxsep.data.dataset import Track
from jaxsep.data.layouts.folders import listing, stem_name, subfolders
from jaxsep.data.sources import Excerpt
from jaxsep.data.spelling import (
    is_mixture,
    lacked_by,
    only_vocals_and_other,
    other_differs,
    song_and_stem,
    stem_key,
)
from jaxsep.errors import UserError
from jaxsep.evaluation.measures.separated import Recording
from jaxsep.evaluation.systems import System, scorable_stems
from jaxsep.stems import canonical, left_out_of, rest_name

log = logging.getLogger(__name__)

# Enough for a codec's padding or a dropped last frame. More means a different recording.
LENGTH_TOLERANCE_SECONDS = 0.25


class _Place(NamedTuple):
    """Where a track's estimates are. Those of a whole song serve for an excerpt of it."""

    prefix: str
    """What comes before a stem's name in the path of its file."""
    files: Mapping[str, Path]
    start: int
    samples: int
    """How long the files should be, at the track's rate."""


def folder_system(name: str, folder: Path, tracks: Sequence[Track], split: str) -> System:
    """Checks at once that every track has every stem that any track has."""
    held = {stem for track in tracks for stem in track.stems}
    places = _places(folder, tracks, split, held)
    if not (found := sorted({stem for place in places.values() for stem in place.files})):
        raise UserError(f"{folder} holds no audio files. It should hold <track>/<stem>.wav.")
    names = _scored_names(name, found, held, any(track.literal_other for track in tracks))
    files = {
        track: {names[stem]: path for stem, path in place.files.items() if stem in names}
        for track, place in places.items()
    }
    offered = sorted(set(names.values()))
    stems = scorable_stems(name, offered, tracks)
    stored = [stem for stem in stems if stem in offered]
    if missing := [
        places[track].prefix + next(own for own in names if names[own] == stem)
        for track in files
        for stem in stored
        if stem not in files[track]
    ]:
        raise UserError(
            f"{missing[0]}.wav is missing ({len(missing)} in all), though other tracks have that "
            "stem. Separate the track again."
        )

    def estimate(track: Recording) -> AudioByStem:
        return {s: _read_like(files[track.name][s], places[track.name], track) for s in stored}

    identity = _fingerprint(files[track][stem] for track in files for stem in stored)
    return System(name, identity, stems, lambda _: estimate)


def _scored_names(
    system: str, found: Sequence[str], held: Collection[str], literal_other: bool
) -> dict[str, str]:
    """The stem that each name of a file is scored as. All spellings of one stem get one name."""
    spellings: dict[str, str] = {}
    for stem in found:
        lone_stem = None if stem in held or left_out_of(stem) else lacked_by(stem)
        spellings.setdefault(stem_key(stem), rest_name(lone_stem) if lone_stem else stem)
    names = {stem: spellings[stem_key(stem)] for stem in found}
    if literal_other or "other" not in names:
        return names
    if only_vocals_and_other(found) and not only_vocals_and_other(held):
        names["other"] = rest_name("vocals")
        log.info(
            "%s has only vocals and other, so `other` is read as the instrumental, and scored as "
            "%s. If it is the stem beside drums and bass, pass --literal-other.",
            system,
            names["other"],
        )
    elif other_differs(found, held):
        del names["other"]
        log.warning("%s: not scoring other, since the data's `other` is the instrumental.", system)
    return names


def _places(
    folder: Path, tracks: Sequence[Track], split: str, held: Collection[str]
) -> dict[str, _Place]:
    if not folder.is_dir():
        raise UserError(f"--estimates: {folder} is not a folder. `jaxsep separate -o` writes one.")
    found = subfolders(folder)
    loose = listing(folder)[1]
    if split in found:  # museval's layout.
        loose += listing(found[split])[1]
        found |= subfolders(found[split])
    flat = _flat_files(loose, held)

    def place(song: str, start: int, samples: int) -> _Place | None:
        if own := folder / song if (folder / song).is_dir() else found.get(canonical(song)):
            files = [(stem_name(path), path) for path in listing(own)[1]]
            return _Place(f"{own}/", _by_stem(files), start, samples)
        if files := flat.get(canonical(song), []):
            return _Place(f"{files[0][1].parent / song}_", _by_stem(files), start, samples)
        return None

    places = {}
    for track in tracks:
        source = next(iter(track.sources.values()))
        own = place(track.name, 0, track.frames)
        if not own and isinstance(source, Excerpt):
            own = place(track.origin, source.start, source.source.info.frames)
        if own:
            places[track.name] = own
    if missing := [track.name for track in tracks if track.name not in places]:
        raise UserError(
            f"{folder / missing[0]} is missing: {len(missing)} of the {len(tracks)} {split} tracks "
            "have no estimates. Separate them, or check --data and --split."
        )
    return places


def _flat_files(paths: Iterable[Path], held: Collection[str]) -> dict[str, list[tuple[str, Path]]]:
    """Each song's stems and their files, for names such as `SONG_vocals.wav`."""
    known = {*held, *map(rest_name, held)}
    songs: dict[str, list[tuple[str, Path]]] = defaultdict(list)
    numbered: dict[str, list[tuple[str, Path]]] = defaultdict(list)
    for path in paths:
        if parts := song_and_stem(path.stem, known):
            song, stem = canonical(parts[0]), parts[1]
            songs[song].append((stem, path))
            if path.stem.endswith(")"):  # Ultimate Vocal Remover writes `1_SONG_(Vocals)`.
                numbered[re.sub(r"^\d+_", "", song)].append((stem, path))
    return numbered | songs


def _by_stem(found: Iterable[tuple[str, Path]]) -> dict[str, Path]:
    files: dict[str, Path] = {}
    for stem, path in found:
        if stem in files:
            raise UserError(f"{files[stem]} and {path.name} are the same stem. Remove one.")
        if not is_mixture(stem):
            files[stem] = path
    return files


def _read_like(path: Path, place: _Place, track: Recording) -> Audio:
    """The file's audio at the track's rate, channels and length."""
    channels, samples = track.mixture.shape
    audio, rate = decode.read(path)
    seconds, expected = audio.shape[-1] / rate, place.samples / track.sample_rate
    if abs(seconds - expected) > LENGTH_TOLERANCE_SECONDS:
        raise UserError(
            f"{path} lasts {seconds:.2f} s, but the track lasts {expected:.2f} s. "
            "Separate the track again."
        )
    audio = resample(match_channels(audio, channels), rate, track.sample_rate)
    audio = audio[:, place.start : place.start + samples]
    return np.pad(audio, ((0, 0), (0, samples - audio.shape[-1])))


def _fingerprint(paths: Iterable[Path]) -> str:
    states = ((path.resolve(), path.stat()) for path in paths)
    return repr([(path, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for path, s in states])
