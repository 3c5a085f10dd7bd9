"""MIR-1K: clips named `singer_song_clip`, with the accompaniment left and the voice right.

Its `UndividedWavfile` has the whole songs, named `singer_song`.
"""

import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from jaxsep.audio.channels import Audio
from jaxsep.audio.decode import AudioInfo
from jaxsep.data.layouts.folders import listing, subfolders
from jaxsep.data.sources import File
from jaxsep.data.track import UNDIVIDED, Catalogue, Track
from jaxsep.errors import UserError

_CLIP = re.compile(r"([a-z]+_\d+)_\d+", re.IGNORECASE)
_SONG = re.compile(r"[a-z]+_\d+", re.IGNORECASE)
_WHOLE_SONGS = "undividedwavfile"


@dataclass(frozen=True)
class _Channel:
    """One side of a clip, at the energy that the left side has over the whole clip."""

    file: File
    index: int

    @property
    def info(self) -> AudioInfo:
        return AudioInfo(self.file.info.sample_rate, 1, self.file.info.frames)

    @cached_property
    def _gain(self) -> float:
        if self.index == 0:
            return 1.0
        left, right = np.square(self.file.read(0, self.info.frames), dtype=np.float64).sum(axis=1)
        return float(np.sqrt(left / right)) if left and right else 1.0

    def read(self, start: int, frames: int) -> Audio:
        return self.file.read(start, frames)[self.index, None] * self._gain


def singer(track: Track) -> str:
    return track.name.partition("_")[0].lower()


def find_mir1k(folder: Path) -> Catalogue | None:
    """The clips in a folder, its `Wavfile` or its `MIR-1K/Wavfile`, else the whole songs.

    None for other data.
    """
    folder = subfolders(folder).get("mir-1k", folder)
    children = subfolders(folder)
    folder = children.get("wavfile") or children.get(_WHOLE_SONGS, folder)
    files = listing(folder)[1]
    # Only its folder's name tells `amy_1` from `kick_1`.
    pattern = _SONG if folder.absolute().name.lower() == _WHOLE_SONGS else _CLIP
    if 2 * sum(bool(pattern.fullmatch(path.stem)) for path in files) <= len(files):
        return None
    tracks: dict[str, Track] = {}
    skipped = []
    for path in files:
        try:
            tracks.setdefault(path.stem, _clip(path, pattern))
        except UserError as error:
            skipped.append(str(error))
    return Catalogue("mir1k", {UNDIVIDED: list(tracks.values())}, skipped)


def _clip(path: Path, pattern: re.Pattern[str]) -> Track:
    if not (match := pattern.fullmatch(path.stem)):
        form = "singer_song_clip" if pattern is _CLIP else "singer_song"
        raise UserError(f"{path} is not named {form}, as MIR-1K's files are.")
    file = File.open(path)
    if file.info.channels != 2:
        raise UserError(f"{path} does not have two channels, as MIR-1K's clips do.")
    sources = {"accompaniment": _Channel(file, 0), "vocals": _Channel(file, 1)}
    return Track(path.stem, sources, song=match[1] if pattern is _CLIP else "")
