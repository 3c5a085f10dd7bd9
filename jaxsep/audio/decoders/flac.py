"""A stretch of 16-bit FLAC through miniaudio's decoder, which is over twice as fast as libFLAC."""

import contextlib
import os
from typing import BinaryIO

import numpy as np

from jaxsep.audio.decoders.containers.headers import is_flac_excerpt
from jaxsep.audio.decoders.containers.splice import whole
from jaxsep.audio.decoders.sndfile import from_16_bits
from jaxsep.audio.decoders.source import AudioInfo

try:
    import miniaudio
except ImportError:  # It is installed only where it has wheels.
    miniaudio = None

SIGNATURE = b"fLaC"
# The word of the first header that packs the rate, channels, bits and length.
_FORMAT = slice(18, 26)
_WITNESS_FRAMES = 64


def read_stretch(file: BinaryIO, info: AudioInfo, start: int, frames: int) -> np.ndarray | None:
    """Exactly these frames as (channels, samples), or None if they are better read another way."""
    view = whole(file)
    stated = info.sample_rate << 44 | info.channels - 1 << 41 | 15 << 36 | info.frames
    if miniaudio is None or int.from_bytes(view.at(0, _FORMAT.stop)[_FORMAT]) != stated:
        return None
    if is_flac_excerpt(view) or (samples := _decoded(file, info, start, frames)) is None:
        return None
    # The decoder drops a damaged block in silence. So the last sound must be where a seek finds it.
    heard = np.flatnonzero(samples[::_WITNESS_FRAMES].any(axis=1))
    if len(heard):
        last = int(heard[-1]) * _WITNESS_FRAMES
        first = max(last - _WITNESS_FRAMES, 0)
        witness = _decoded(file, info, start + first, last + 1 - first)
        if witness is None or not np.array_equal(witness, samples[first : last + 1]):
            return None
    return from_16_bits(samples)


def _decoded(file: BinaryIO, info: AudioInfo, start: int, frames: int) -> np.ndarray | None:
    blocks = miniaudio.flac_stream_file(os.path.abspath(file.name), frames, start)
    with contextlib.closing(blocks), contextlib.suppress(miniaudio.DecodeError, UnicodeError):
        if len(block := next(blocks, b"")) == frames * info.channels:
            return np.frombuffer(block, np.int16).reshape(frames, info.channels)
    return None
