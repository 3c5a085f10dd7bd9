"""Dividing a root's tracks into training, validation and test."""

import hashlib
from collections.abc import Callable, Iterable

from jaxsep.data.config import DataConfig
from jaxsep.data.layouts.mir1k import singer
from jaxsep.data.track import SPLITS, UNDIVIDED, Catalogue, Track

# The validation tracks that the musdb package names.
MUSDB_VALIDATION = {
    "Actions - One Minute Smile",
    "Alexander Ross - Goodbye Bolero",
    "ANiMAL - Rockshow",
    "Clara Berry And Wooldog - Waltz For My Victims",
    "Fergessen - Nos Palpitants",
    "James May - On The Line",
    "Johnny Lokke - Promises & Lies",
    "Leaf - Summerghost",
    "Meaxic - Take A Step",
    "Patrick Talbot - A Reason To Leave",
    "Skelpolu - Human Mistakes",
    "Traffic Experiment - Sirens",
    "Triviul - Angelsaint",
    "Young Griffo - Pennies",
}
MIR1K_TEST_SINGERS = {"tammy": ("tammy",), "trio": ("khair", "stool", "tammy")}

_Two = tuple[list[Track], list[Track]]


def divide(found: Catalogue, config: DataConfig) -> dict[str, list[Track]]:
    """Each of `SPLITS`. A root with no division of its own is tested on whole."""
    train, valid, test = (found.splits.get(split, []) for split in SPLITS)
    if found.kind == "mir1k":
        train, test = _mir1k(found.splits[UNDIVIDED], config.mir1k_split)
    elif UNDIVIDED in found.splits:
        train = test = found.splits[UNDIVIDED]
    if config.valid_root:
        valid = []
    elif not config.valid_share:
        train, valid = train + valid, []
    elif found.kind == "mir1k" and config.mir1k_split == "tammy":
        chosen = _pick((track.name for track in train), min(12, len(train) // 2))
        train, valid = _part(train, lambda track: track.name in chosen)
    elif train and not valid:
        train, valid = _hold_out(train, config.valid_share)
    return {"train": train, "valid": valid, "test": test}


def validation_tracks(found: Catalogue) -> list[Track]:
    """What `--valid` takes from a root: its own validation tracks, else its test ones, else all."""
    return found.splits.get("valid") or found.splits.get("test") or found.tracks


def _mir1k(clips: list[Track], protocol: str) -> _Two:
    if protocol == "singers":
        return _part(clips, lambda clip: singer(clip) not in ("abjones", "amy"))
    if protocol in MIR1K_TEST_SINGERS:
        return _part(clips, lambda clip: singer(clip) in MIR1K_TEST_SINGERS[protocol])
    chosen = _pick((clip.name for clip in clips), round(len(clips) / 5))
    return _part(clips, lambda clip: clip.name in chosen)


def _hold_out(tracks: list[Track], share: float) -> _Two:
    """MUSDB's usual tracks, else a share of the songs, else the end of the only song."""
    train, valid = _part(tracks, lambda track: track.name in MUSDB_VALIDATION)
    if train and valid:
        return train, valid
    # A lone stem has nothing to be separated from, so it cannot be scored.
    lone, mixed = _part(tracks, lambda track: len(track.stems) != 1)
    songs = {track.origin for track in mixed}
    if len(songs) > 1:
        chosen = _pick(songs, min(max(1, round(share * len(songs))), len(songs) - 1))
        return _part(tracks, lambda track: track.origin in chosen)
    if not mixed:
        return tracks, []
    *earlier, last = mixed
    cut = min(max(1, round(last.frames * (1 - share))), last.frames - 1)
    return [*lone, *earlier, last.excerpt(0, cut)], [last.excerpt(cut, last.frames)]


def _pick(names: Iterable[str], count: int) -> set[str]:
    """A choice that looks random, but depends on the names alone."""
    order = sorted(names, key=lambda name: hashlib.sha256(ascii(name).encode()).digest())
    return set(order[:count])


def _part(tracks: list[Track], is_held_out: Callable[[Track], bool]) -> _Two:
    return [t for t in tracks if not is_held_out(t)], [t for t in tracks if is_held_out(t)]
