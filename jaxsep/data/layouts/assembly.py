"""Making tracks from files. What cannot be used is added to a `skipped` list, with the reason."""

import dataclasses
import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple, TypeVar

from jaxsep.data.sources import File, Remainder, Resampled, Source, Sum
from jaxsep.data.track import Track
from jaxsep.errors import UserError
from jaxsep.stems import MIXTURE_NAMES, MUSDB_STEMS, left_out_of

STEM_FILE_SUFFIXES = (".stem.mp4", ".stem.m4a")
LOSSLESS_SUFFIXES = (".wav", ".flac", ".aif", ".aiff")

_Song = TypeVar("_Song")

# A file, and the number of the audio stream in it, by stem.
_Streams = dict[str, tuple[Path, int]]


class Entry(NamedTuple):
    song: str
    stem: str
    path: Path


def is_stem_file(path: Path) -> bool:
    return path.name.lower().endswith(STEM_FILE_SUFFIXES)


def stem_file_tracks(paths: Iterable[Path], skipped: list[str]) -> list[Track]:
    """A track for each file that holds a mixture and MUSDB's four stems as five streams."""
    streams = list(enumerate(("mixture", *MUSDB_STEMS)))
    songs = [(Path(path.stem).stem, {stem: (path, n) for n, stem in streams}) for path in paths]
    return _opened(songs, _from_streams, skipped)


def song_tracks(entries: Iterable[Entry], skipped: list[str]) -> list[Track]:
    """A track for each song. One unreadable file leaves its whole song out."""
    songs: dict[str, _Streams] = defaultdict(dict)
    for song, stem, path in sorted(entries, key=lambda entry: _lossless_first(entry.path)):
        if stem in songs[song]:
            skipped.append(f"{path} is a second file for the stem {stem!r}.")
        else:
            songs[song][stem] = (path, 0)
    return _opened(sorted(songs.items()), _from_streams, skipped)


def summed_tracks(
    songs: Mapping[str, Mapping[str, Sequence[Path]]], skipped: list[str], *, complete: bool
) -> list[Track]:
    """A track for each song, whose stems are each the sum of some files.

    If the stems are known to be `complete`, no more is made from what they leave of a mixture.
    """

    def make(name: str, stems: Mapping[str, Sequence[Path]]) -> Track:
        sources = {stem: _summed(paths) for stem, paths in sorted(stems.items())}
        if not complete:
            return _track(name, sources)
        sources = dict(zip(sources, _at_one_rate(sources.values()), strict=True))
        mixture = sources.pop("mixture", None)
        return Track(name, sources, mixture)

    return _opened(sorted(songs.items()), make, skipped)


def mixture_tracks(songs: Iterable[tuple[str, Path]], skipped: list[str]) -> list[Track]:
    """A track with no stems for each name. A song that is there in two formats counts once."""

    def make(name: str, path: Path) -> Track:
        if not (file := File.open(path, stream=None)).info.frames:
            raise UserError(f"{path} holds no audio.")
        return Track(name, {}, file)

    best = dict(sorted(songs, key=lambda song: _lossless_first(song[1]), reverse=True))
    return _opened(sorted(best.items()), make, skipped)


def equally_long(track: Track) -> bool:
    lengths = [source.info.frames for source in track.sources.values()]
    return len(lengths) > 1 and min(lengths) > 0.99 * max(lengths)


def paired(tracks: Iterable[Track]) -> list[Track]:
    """Puts lone stems together, one of each kind to a track, so that they can be scored."""
    whole = []
    lone: dict[str, list[Track]] = defaultdict(list)
    for track in tracks:
        if len(track.stems) > 1:
            whole.append(track)
        else:
            lone[track.stems[0]].append(track)
    for row in itertools.zip_longest(*(lone[stem] for stem in sorted(lone))):
        members = [track for track in row if track]
        sources = {stem: source for track in members for stem, source in track.sources.items()}
        track = _track(" + ".join(track.name for track in members), sources)
        whole.append(dataclasses.replace(track, aligned=False))
    return whole


def _lossless_first(path: Path) -> tuple[bool, Path]:
    return path.suffix.lower() not in LOSSLESS_SUFFIXES, path


def _summed(paths: Iterable[Path]) -> Source:
    """A file that is there in two formats counts once."""
    best = {path.stem: path for path in sorted(paths, key=_lossless_first, reverse=True)}
    return Sum(tuple(_at_one_rate(map(File.open, sorted(best.values())))))


def _at_one_rate(sources: Iterable[Source]) -> list[Source]:
    sources = list(sources)
    rate = max(source.info.sample_rate for source in sources)
    return [x if x.info.sample_rate == rate else Resampled(x, rate) for x in sources]


def _from_streams(name: str, streams: _Streams) -> Track:
    return _track(name, {stem: File.open(*stream) for stem, stream in streams.items()})


def _opened(
    songs: Iterable[tuple[str, _Song]], make: Callable[[str, _Song], Track], skipped: list[str]
) -> list[Track]:
    """Reads headers in threads, as a network disk answers slowly and some formats need decoding."""

    def attempt(song: tuple[str, _Song]) -> Track | str:
        name, files = song
        try:
            return make(name, files)
        except UserError as error:
            return f"{name}: {error}"

    with ThreadPoolExecutor() as pool:
        results = list(pool.map(attempt, songs))
    skipped += [result for result in results if isinstance(result, str)]
    return [result for result in results if isinstance(result, Track)]


def _track(name: str, files: Mapping[str, Source]) -> Track:
    sources = dict(zip(files, _at_one_rate(files.values()), strict=True))
    mixtures = [sources.pop(stem) for stem in MIXTURE_NAMES if stem in sources]
    if not sources:
        raise UserError("there is a mixture, but no stem.")
    rests = {stem: lone_stem for stem in sources if (lone_stem := left_out_of(stem))}
    if "other" in sources:
        # `other` completes the mixture, so a rest beside it repeats the other stems.
        sources = {stem: source for stem, source in sources.items() if stem not in rests}
    elif mixtures and not any(lone_stem in sources for lone_stem in rests.values()):
        missing = next(iter(rests.values()), "other")
        sources[missing] = Remainder(mixtures[0], tuple(sources.values()))
    return Track(name, dict(sorted(sources.items())), mixtures[0] if mixtures else None)
