"""Folders of ordinary songs, which have no stems until a teacher gives them some."""

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxsep.data.layouts.assembly import equally_long, mixture_tracks
from jaxsep.data.sources import Sum
from jaxsep.data.spelling import looks_like_stem, stem_key
from jaxsep.data.track import UNDIVIDED, Catalogue, Track
from jaxsep.errors import UserError
from jaxsep.stems import canonical

NEEDS_TEACHER = (
    "Plain songs have no stems to learn from or to score against. To train on them, give "
    "--teacher MODEL, which separates them."
)
# Among many albums, a few will look like stems by chance.
_LEAST_SHARE = 0.25


class Plain(NamedTuple):
    """What it takes to read plain songs."""

    stems: Collection[str]
    """The model's. A root that has them is not plain, however odd their names."""
    find: Callable[[Path], Sequence[Path]]
    """The audio at or under a path."""


def has_stems(tracks: Sequence[Track], wanted: Collection[str]) -> bool:
    """Whether these tracks are what they were read as, and not albums whose songs became stems."""
    keys = set(map(stem_key, wanted))

    def is_stem(name: str) -> bool:
        # Many a collection lies in a folder called Music.
        return stem_key(name) in keys or (looks_like_stem(name) and name != "music")

    def is_multitrack(track: Track) -> bool:
        named = sum(map(is_stem, track.stems))
        return bool(named) and (2 * named >= len(track.stems) or equally_long(track))

    return bool(tracks) and sum(map(is_multitrack, tracks)) >= _LEAST_SHARE * len(tracks)


def plain_songs(root: str, plain: Plain, split_folders: Mapping[str, str]) -> Catalogue:
    """Each file as a song. Folders divide them only if all lie in such as `train` and `test`."""
    path = Path(root).expanduser()
    base, skipped = path if path.is_dir() else path.parent, list[str]()
    files = {file.relative_to(base): file for file in plain.find(path)}
    splits = {name: split_folders.get(canonical(name.parts[0])) for name in files}
    is_divided = all(splits.values())
    groups: dict[str, list[tuple[str, Path]]] = {}
    for name, file in files.items():
        song = " - ".join(name.with_suffix("").parts)
        groups.setdefault((is_divided and splits[name]) or UNDIVIDED, []).append((song, file))
    found = {split: mixture_tracks(songs, skipped) for split, songs in groups.items()}
    if not any(found.values()):
        raise UserError(f"Found no song in {root} that can be read. {skipped[0]}")
    note = f"{root} is read as plain songs. If it has stems, set data.layout."
    return Catalogue("plain", found, skipped, [note], warnings=[])


def without_stems(track: Track) -> Track:
    mixture = track.mixture or Sum(tuple(track.sources.values()))
    return dataclasses.replace(track, sources={}, mixture=mixture, aligned=True)
