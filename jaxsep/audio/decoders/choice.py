"""Choosing a file's decoder: libsndfile where the header can be believed, and FFmpeg elsewhere."""

import contextlib
import functools
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from jaxsep.audio.decoders import ogg
from jaxsep.audio.decoders.containers import headers
from jaxsep.audio.decoders.containers.splice import whole
from jaxsep.audio.decoders.sndfile import SndfileSource, open_sndfile
from jaxsep.audio.decoders.source import Source, Truncated

# The sync words of surround sound that is packed to pass for 16-bit stereo.
_BITSTREAMS = {
    b"\xff\x1f\x00\xe8": "DTS",
    b"\x1f\xff\xe8\x00": "DTS",
    b"\xfe\x7f\x01\x80": "DTS",
    b"\x7f\xfe\x80\x01": "DTS",
    b"\x72\xf8\x1f\x4e": "Dolby Digital or DTS",
}
_SYNC_WORDS = np.frombuffer(b"".join(_BITSTREAMS), "<u4")
_GLANCE_BYTES = 20_000


def open_source(file: BinaryIO, stream: int | None, stack: contextlib.ExitStack) -> Source:
    """The file's `stream`-th audio stream, or its default one, open until `stack` closes."""
    view = whole(file)
    signature, samples = view.at(0, 4), headers.check_samples(view)
    if samples:
        is_plain = not samples.mended and not bitstream_in(view.at(samples.start, _GLANCE_BYTES))
    else:
        is_plain = signature != b"fLaC" or not headers.is_flac_excerpt(view)
    quick = open_sndfile(file, stack) if is_plain and not stream else None
    if quick is None:
        return _ffmpeg(file, stream, stack)
    if samples:
        quick.findings.cut = samples.cut
        return quick
    return _Guarded(quick, file, stack)


def bitstream_in(samples: bytes) -> str | None:
    """The name of the surround format in these 16-bit samples, which would play as loud noise."""
    words = np.frombuffer(samples, "<u4", len(samples) // 4)
    for word, name in zip(_SYNC_WORDS, _BITSTREAMS.values(), strict=True):
        (found,) = (words == word).nonzero()
        # Frames come at a steady pace. A clipped tone repeats too, but in a much shorter time.
        if len(found) > 2 and len(steps := set(np.diff(found))) == 1 and min(steps) >= 128:
            return name
    return None


class _Guarded:
    """FLAC or Vorbis through libsndfile, until the audio turns out not to match its header."""

    def __init__(self, quick: SndfileSource, file: BinaryIO, stack: contextlib.ExitStack) -> None:
        self._quick, self._file, self._stack = quick, file, stack
        self.info, self.findings = quick.info, quick.findings

    @property
    def lost_frames(self) -> int:
        return self.findings.lost_frames

    @functools.cached_property
    def exact(self) -> bool:
        """A FLAC file that was cut keeps its count of samples, so the last one is tried."""
        if self._is_ogg():
            return True
        with contextlib.ExitStack() as stack, self._borrowed() as file:
            other, end = open_sndfile(file, stack), self.info.frames
            try:
                return other is not None and bool(list(other.blocks(end - 1, end)))
            except Truncated:
                return False

    def blocks(self, start: int, stop: int) -> Iterator[np.ndarray]:
        if self._is_safe(start, stop):
            try:
                for block in self._quick.blocks(start, stop):
                    yield block
                    start += block.shape[1]
                return
            except Truncated:
                pass
        careful = _ffmpeg(self._file, 0, self._stack)
        self.findings = careful.findings
        yield from careful.blocks(start, stop)

    def _is_safe(self, start: int, stop: int) -> bool:
        """libsndfile skips a lost Ogg page in silence, and never reads past FLAC's stated end."""
        if not self._is_ogg():
            return stop <= self.info.frames
        with self._borrowed() as file:
            return ogg.is_unbroken(file, start, stop)

    def _is_ogg(self) -> bool:
        with self._borrowed() as file:
            file.seek(0)
            return file.read(4) == ogg.SIGNATURE

    @contextlib.contextmanager
    def _borrowed(self) -> Iterator[BinaryIO]:
        """libsndfile shares the file's position, and expects to find it where it left it."""
        position = self._file.tell()
        try:
            yield self._file
        finally:
            self._file.seek(position)


def _ffmpeg(file: BinaryIO, stream: int | None, stack: contextlib.ExitStack) -> Source:
    # PyAV is slow to import, and most training data never needs it.
    from jaxsep.audio.decoders.ffmpeg import FfmpegSource

    return FfmpegSource(file, stream, stack)
