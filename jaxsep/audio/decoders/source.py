"""What the two decoders have in common."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from jaxsep.audio.decoders.containers.splice import Spliced

BLOCK_FRAMES = 1 << 16
MAX_CHANNELS = 64
RATES = range(1000, 768_001)


class AudioInfo(NamedTuple):
    sample_rate: int
    channels: int
    frames: int


class Unreadable(Exception):
    """A fault in a file, worded to follow the file's name."""


class Truncated(Unreadable):
    def __init__(self) -> None:
        super().__init__("is truncated or damaged: some of its audio is missing. Copy it again.")


class NoAudio(Unreadable):
    """An intact file of another kind, such as a picture or a silent film."""


@dataclasses.dataclass
class Findings:
    """What is odd about a file. Some of it shows only once the audio has been read."""

    cut: bool = False
    """Whether the file ends before its audio does."""
    understated: bool = False
    """Whether the audio goes on past the end that the header states."""
    silences: list[tuple[int, int]] = dataclasses.field(default_factory=list)
    """The start and length, in frames, of the silence put in for each damaged spot or gap."""
    stream: int = 0
    """The number of the audio stream that is read."""
    streams: tuple[str, ...] = ()
    """A few words on each audio stream."""

    @property
    def lost_frames(self) -> int:
        return sum(frames for _, frames in self.silences)


class Part(NamedTuple):
    """One of the songs joined in a file, or what lies between two damaged spots of one."""

    file: Spliced
    kind: str | None = None
    """FFmpeg's name for its container, if that is not the whole file's."""
    resumes: bool = False
    """Whether its time stamps go on from those of the part before."""
    from_zero: bool = False
    """Whether the audio before its first time stamp was lost, and not left out."""
    end: float | None = None
    """The time stamp, in seconds, up to which the audio after it was lost."""
    cut: bool = False
    silences: tuple[tuple[float, float], ...] = ()
    """The start and length, in seconds, of the silent frames that were put into it."""
    opening: tuple[Spliced, float] | None = None
    """Its beginning as a file, and the time stamp in seconds at which that ends."""


class Source(Protocol):
    """An open audio stream, to be read once."""

    info: AudioInfo
    findings: Findings

    @property
    def exact(self) -> bool:
        """Whether `info.frames` is exact. Otherwise it is an estimate, or 0."""

    @property
    def lost_frames(self) -> int:
        """How many of the frames that were read are silence in place of missing audio."""

    def blocks(self, start: int, stop: int) -> Iterator[np.ndarray]:
        """Float32 blocks of (channels, samples), from frame `start` to `stop` or the end."""
