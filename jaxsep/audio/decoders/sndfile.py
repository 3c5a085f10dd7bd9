"""Lossless files and Ogg Vorbis through libsndfile, which knows their length and can seek."""

import contextlib
import os
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np
import soundfile

from jaxsep.audio.decoders import ogg
from jaxsep.audio.decoders.source import BLOCK_FRAMES, AudioInfo, Findings, Truncated

_SIGNATURES = (b"RIFF", b"RIFX", b"RF64", b"riff", b"FORM", b"fLaC", b"caff", b".snd")
_UNKNOWN_FRAMES = 2**63 - 1
_VORBIS_PAGE_FRAMES = 256 * 2048
# A stretch of up to this many samples is read as one block, since each block costs a seek.
_STRETCH_SAMPLES = 1 << 22


class SndfileSource:
    """It takes the header at its word, and raises `Truncated` where the audio departs from it."""

    exact = True
    lost_frames = 0

    def __init__(self, sound: soundfile.SoundFile) -> None:
        self._sound = sound
        self.info = AudioInfo(sound.samplerate, sound.channels, sound.frames)
        self.findings = Findings()

    def blocks(self, start: int, stop: int) -> Iterator[np.ndarray]:
        stop = min(stop, self.info.frames)
        try:
            if 0 < start < stop:
                self._seek(start)
            is_stretch = 0 < start < stop <= start + _STRETCH_SAMPLES // self.info.channels
            size = stop - start if is_stretch else BLOCK_FRAMES
            for position in range(start, stop, size):
                yield self._read(min(size, stop - position))
        except soundfile.LibsndfileError as error:
            raise Truncated from error

    def _read(self, frames: int) -> np.ndarray:
        """NumPy converts 16-bit samples to the same floats as libsndfile does, and faster."""
        is_short = self._sound.subtype == "PCM_16"
        block = self._sound.read(frames, dtype="int16" if is_short else "float32", always_2d=True)
        if len(block) < frames:
            raise Truncated
        return from_16_bits(block) if is_short else block.T

    def _seek(self, start: int) -> None:
        """libsndfile misses its mark within the last page of Vorbis, so that is read up to."""
        safe = start
        if self._sound.subtype == "VORBIS":
            safe = min(start, max(self.info.frames - _VORBIS_PAGE_FRAMES, 0))
        self._sound.seek(safe)
        self._sound.read(start - safe, dtype="float32")


def open_sndfile(file: BinaryIO, stack: contextlib.ExitStack) -> SndfileSource | None:
    """The file's audio, open until `stack` closes, or None if it is better left to FFmpeg."""
    file.seek(0)
    signature = file.read(4)
    try:
        is_plain_ogg = signature == ogg.SIGNATURE and ogg.has_one_stream(file)
    except Truncated:
        return None
    if signature not in _SIGNATURES and not is_plain_ogg:
        return None
    file.seek(0)
    try:
        # Given a file object, soundfile would read through callbacks that swallow Ctrl-C.
        sound = stack.enter_context(soundfile.SoundFile(os.dup(file.fileno())))
    except soundfile.LibsndfileError:
        return None
    if sound.frames in (0, _UNKNOWN_FRAMES) or sound.subtype.startswith("MPEG"):
        return None
    # libsndfile leaves surround Vorbis in its own channel order, and FFmpeg seeks Vorbis inexactly.
    if is_plain_ogg and (sound.subtype != "VORBIS" or sound.channels > 2):
        return None
    return SndfileSource(sound)


def from_16_bits(interleaved: np.ndarray) -> np.ndarray:
    audio = np.empty(interleaved.shape[::-1], np.float32)
    if len(audio) == 2 and np.little_endian:
        # Splitting 32-bit words takes half the time of picking every other sample.
        pairs = interleaved.view(np.int32)[:, 0]
        audio[0], audio[1] = pairs.astype(np.int16), pairs >> 16
    else:
        audio[...] = interleaved.T
    audio *= 2.0**-15
    return audio
