"""Placing decoded audio by its time stamps, so that nothing moves when some of it is missing."""

import collections
import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxsep.audio.decoders.source import BLOCK_FRAMES

_LOOKAHEAD = 8
"""A time stamp is believed only if those of so many pieces agree, since recorders jitter."""


class Piece(NamedTuple):
    samples: np.ndarray
    """(samples, channels)."""
    time: int | None
    """Its time stamp in frames, if it has one."""
    missed: int = 0
    """The length of the packets just before it that could not be decoded."""


@dataclasses.dataclass(frozen=True)
class Clock:
    """How far a container's time stamps can be trusted, in frames."""

    tick: int
    """Their resolution."""
    tolerance: int
    """A smaller step is ignored."""
    longest_gap: int
    """A longer step is a clock that was reset."""
    longest_overlap: int
    """Audio that overlaps by up to this is dropped."""


class Timeline:
    """`position` counts the frames given out, and `origin` is the time stamp of frame 0."""

    def __init__(self, channels: int) -> None:
        self._channels = channels
        self.position = 0
        self.origin: int | None = None
        self.silences: list[tuple[int, int]] = []
        """The start and length of each stretch that stands in for missing audio."""

    def place(self, pieces: Iterable[Piece], clock: Clock) -> Iterator[np.ndarray]:
        alert = 0
        for ahead in _windows(pieces):
            piece = ahead[0]
            if self.origin is None and piece.time is not None:
                self.origin = piece.time - self.position - piece.missed
            # Damage can garble the lengths of packets nearby, by less than the tolerance.
            alert = _LOOKAHEAD if piece.missed else alert - 1
            step = self._step(ahead, clock, 2 * clock.tick if alert > 0 else clock.tolerance)
            alert = _LOOKAHEAD if step else alert
            if self.origin is not None and not -clock.longest_overlap <= step <= clock.longest_gap:
                self.origin, step = self.origin + step, 0
            yield from self.silence(min(step, clock.longest_gap))
            kept = piece.samples[max(-step, 0) :]
            self.position += len(kept)
            yield kept

    def silence(self, frames: int, *, is_fault: bool = True) -> Iterator[np.ndarray]:
        if is_fault and frames > 0:
            self.silences.append((self.position, frames))
        for done in range(0, frames, BLOCK_FRAMES):
            block = np.zeros((min(frames - done, BLOCK_FRAMES), self._channels), np.float32)
            self.position += len(block)
            yield block

    def _step(self, ahead: Sequence[Piece], clock: Clock, tolerance: int) -> int:
        """How much later than `position` the first piece belongs."""
        piece = ahead[0]
        if self.origin is None:
            return piece.missed
        expected = self.origin + self.position
        if not piece.missed and (piece.time is None or abs(piece.time - expected) <= tolerance):
            return 0
        steps = []
        for each in ahead:
            if each.missed and each is not piece:
                break
            if each.time is not None:
                steps.append(each.time - expected)
            expected += len(each.samples)
        if not steps:
            return piece.missed
        if not piece.missed and min(steps) <= tolerance and max(steps) >= -tolerance:
            return 0
        # What is lost is whole packets, which tells its length better than a coarse time stamp.
        step, size = min(steps, key=abs), max(len(piece.samples), 1)
        whole = round(step / size) * size
        return whole if abs(whole - step) <= clock.tick + 1 else step


def _windows(pieces: Iterable[Piece]) -> Iterator[Sequence[Piece]]:
    """Each piece, with those that follow it."""
    remaining = iter(pieces)
    ahead = collections.deque(itertools.islice(remaining, _LOOKAHEAD))
    while ahead:
        yield ahead
        ahead.popleft()
        ahead.extend(itertools.islice(remaining, 1))
