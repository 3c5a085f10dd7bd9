"""One stem's audio, read a stretch at a time, and the views that can be put over it."""

import functools
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from jaxsep.audio import decode
from jaxsep.audio.channels import Audio, match_channels
from jaxsep.audio.decode import AudioInfo
from jaxsep.audio.resample import resample

# Frames read either side of a stretch, so that the resampler has settled inside it.
_MARGIN = 1024
_GLANCE = 1000


class Source(Protocol):
    """Sources travel to worker processes, so they hold names and numbers, never audio."""

    @property
    def info(self) -> AudioInfo: ...

    def read(self, start: int, frames: int) -> Audio:
        """A stretch that lies inside the source. Most callers want `padded`."""


def is_silent(audio: Audio) -> bool:
    """Whether every sample is zero, as in a stem that rests. A glance settles most cases."""
    return not (audio[:, ::_GLANCE].any() or (audio != 0).any())


def padded(source: Source, start: int, frames: int, channels: int) -> Audio:
    """Exactly `channels` by `frames` from `start` on, with silence after the source's end."""
    available = min(frames, source.info.frames - start)
    if available <= 0:
        return np.zeros((channels, frames), np.float32)
    audio = match_channels(source.read(start, available), channels)
    missing = frames - audio.shape[1]
    return np.pad(audio, ((0, 0), (0, missing))) if missing else audio


@dataclass(frozen=True)
class File:
    path: Path
    stream: int | None
    """None for the one that a player would take."""
    info: AudioInfo

    @classmethod
    def open(cls, path: Path, stream: int | None = 0) -> "File":
        return cls(path.absolute(), stream, decode.probe(path, stream))

    def read(self, start: int, frames: int) -> Audio:
        return decode.read_stretch(self.path, self.info, start, frames, self.stream)


@dataclass(frozen=True)
class Remembered:
    """A short source that each process decodes only once."""

    source: Source

    @property
    def info(self) -> AudioInfo:
        return self.source.info

    def read(self, start: int, frames: int) -> Audio:
        return _decoded(self)[:, start : start + frames].copy()


@functools.cache
def _decoded(remembered: Remembered) -> Audio:
    return remembered.source.read(0, remembered.info.frames)


@dataclass(frozen=True)
class Excerpt:
    source: Source
    start: int
    stop: int

    @property
    def info(self) -> AudioInfo:
        whole = self.source.info
        frames = max(0, min(self.stop, whole.frames) - self.start)
        return AudioInfo(whole.sample_rate, whole.channels, frames)

    def read(self, start: int, frames: int) -> Audio:
        return self.source.read(self.start + start, frames)


@dataclass(frozen=True)
class Resampled:
    source: Source
    sample_rate: int

    @property
    def info(self) -> AudioInfo:
        native = self.source.info
        frames = round(native.frames * self.sample_rate / native.sample_rate)
        return AudioInfo(self.sample_rate, native.channels, frames)

    def read(self, start: int, frames: int) -> Audio:
        # The two grids of samples meet once a period, so reading begins at such a point.
        native = self.source.info
        periods_per_second = math.gcd(self.sample_rate, native.sample_rate)
        ours = self.sample_rate // periods_per_second
        theirs = native.sample_rate // periods_per_second
        first = max(0, start - _MARGIN) // ours
        count = math.ceil((start + frames + _MARGIN) / ours) - first
        audio = padded(self.source, first * theirs, count * theirs, native.channels)
        audio = resample(audio, native.sample_rate, self.sample_rate)
        return audio[:, start - first * ours :][:, :frames]


@dataclass(frozen=True)
class Scaled:
    source: Source
    gain: float

    @property
    def info(self) -> AudioInfo:
        return self.source.info

    def read(self, start: int, frames: int) -> Audio:
        return self.source.read(start, frames) * np.float32(self.gain)


@dataclass(frozen=True)
class Sum:
    """Sources of one sample rate, which start together."""

    parts: tuple[Source, ...]

    @property
    def info(self) -> AudioInfo:
        infos = [part.info for part in self.parts]
        channels, frames = max(x.channels for x in infos), max(x.frames for x in infos)
        return AudioInfo(infos[0].sample_rate, channels, frames)

    def read(self, start: int, frames: int) -> Audio:
        channels = self.info.channels
        return functools.reduce(np.add, (padded(x, start, frames, channels) for x in self.parts))


@dataclass(frozen=True)
class Remainder:
    """What a mixture holds beyond its known stems."""

    mixture: Source
    known: tuple[Source, ...]

    @property
    def info(self) -> AudioInfo:
        return self.mixture.info

    def read(self, start: int, frames: int) -> Audio:
        whole, *parts = (
            padded(source, start, frames, self.info.channels)
            for source in (self.mixture, *self.known)
        )
        return whole - sum(parts)
