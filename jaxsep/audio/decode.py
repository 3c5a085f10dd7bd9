"""Reading audio files, told by their content. Samples are float32 (channels, samples)."""

import contextlib
import functools
import logging
import os
import sys
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from jaxsep.audio.decoders import flac, ogg
from jaxsep.audio.decoders.choice import bitstream_in, open_source
from jaxsep.audio.decoders.source import (
    MAX_CHANNELS,
    RATES,
    AudioInfo,
    Source,
    Truncated,
    Unreadable,
)
from jaxsep.errors import UserError

__all__ = [
    "AUDIO_SUFFIXES",
    "AudioInfo",
    "Reader",
    "open_audio",
    "open_nameless",
    "probe",
    "read",
    "read_stretch",
]

AUDIO_SUFFIXES = frozenset(
    {".wav", ".wave", ".rf64", ".w64", ".flac", ".aif", ".aiff", ".aifc", ".caf", ".au", ".wv"}
    | {".ape", ".ogg", ".oga", ".opus", ".mp3", ".m4a", ".mp4", ".aac", ".ac3", ".wma", ".mka"}
)
"""In lower case. They only say which files in a folder are meant to be audio."""

FilePath = str | os.PathLike[str]

logger = logging.getLogger(__name__)


class Reader:
    """An open file, to be read once. `info.frames` is an estimate unless `source.exact`."""

    def __init__(self, path: FilePath, source: Source) -> None:
        self.path, self.source, self.info = path, source, source.info
        self._end = 0

    def blocks(self, start: int = 0, frames: int | None = None) -> Iterator[np.ndarray]:
        """Up to `frames` from `start` on. A fault in the file raises `UserError` when reached.

        Damage is no such fault: it becomes silence, and `warnings` then tells of it.
        """
        empty, heard = start == 0 and frames != 0, False
        with _naming(self.path):
            for block in self.source.blocks(
                start, sys.maxsize if frames is None else start + frames
            ):
                if not np.isfinite(block).all():
                    raise Unreadable("holds NaN or infinite samples. Export it again.")
                if frames is None and not heard and (heard := bool(block.any())):
                    _check_is_sound(block)
                empty, self._end = False, max(self._end, start) + block.shape[1]
                yield block
            if empty and self.source.findings.cut:
                raise Truncated
            if empty:
                raise Unreadable("holds no audio. Export it again.")

    def count_frames(self) -> int:
        """Decodes, and so checks, the whole file."""
        return sum(block.shape[1] for block in self.blocks())

    def warnings(self, *, strict: bool = False, to_the_end: bool = True) -> list[str]:
        """What was odd in the audio that has been read. If `strict`, missing audio is an error.

        Without `to_the_end`, it does not matter how the file ends.
        """
        found, rate, faults = self.source.findings, self.info.sample_rate, []
        if found.silences:
            first, count = found.silences[0][0] / rate, len(found.silences)
            where = (
                f"at {first:.2f} s" if count == 1 else f"in {count} places from {first:.2f} s on"
            )
            faults.append(
                f"is damaged or has a gap: {found.lost_frames / rate:.2f} s are missing {where}"
            )
        if found.cut and to_the_end:
            end = (self._end or self.info.frames) / rate
            faults.append(f"is truncated, or its header overstates it: it ends at {end:.2f} s")
        if strict and faults:
            raise UserError(f"{self.path} {faults[0]}. Copy it again, or leave out --strict.")
        remedies = ["Silence stands in."] * bool(found.silences) + ["It is read that far."]
        lines = [f"{self.path} {a}. {b}" for a, b in zip(faults, remedies, strict=False)]
        if found.understated and to_the_end:
            lines.append(f"{self.path} holds more audio than its header states. All of it is read.")
        return lines


@contextlib.contextmanager
def open_audio(path: FilePath, stream: int | None = None) -> Iterator[Reader]:
    """Opens the file's `stream`-th audio stream, or for None the one that a player would take."""
    with contextlib.ExitStack() as stack:
        with _naming(path):
            file = stack.enter_context(open_nameless(path))
            if not os.fstat(file.fileno()).st_size:
                raise Unreadable("is empty. Copy it again.")
            source = open_source(file, stream, stack)
            _check_limits(source.info)
        yield Reader(path, source)


def probe(path: FilePath, stream: int | None = None) -> AudioInfo:
    """Rate, channels and exact length. A file whose stated length is in doubt is decoded."""
    with open_audio(path, stream) as reader:
        info = reader.info
        if not reader.source.exact:
            info = info._replace(frames=reader.count_frames())
        for warning in reader.warnings():
            logger.warning("%s", warning)
    return info


def read(
    path: FilePath,
    *,
    start: int = 0,
    frames: int | None = None,
    stream: int | None = None,
    strict: bool = False,
) -> tuple[np.ndarray, int]:
    """The samples from `start` on, at most `frames` of them, and their rate.

    Audio that is missing is warned of, or if `strict` raises `UserError`.
    """
    with open_audio(path, stream) as reader:
        nothing = np.zeros((reader.info.channels, 0), np.float32)
        blocks = list(reader.blocks(start, frames))
        audio = blocks[0] if len(blocks) == 1 else np.concatenate([nothing, *blocks], axis=1)
        for warning in reader.warnings(strict=strict, to_the_end=audio.shape[1] != frames):
            (logger.warning if frames is None else _warn_once)("%s", warning)
    return np.ascontiguousarray(audio), reader.info.sample_rate


# Training comes back to a damaged spot in every epoch.
_warn_once = functools.lru_cache(maxsize=1024)(logger.warning)


def read_stretch(
    path: FilePath, info: AudioInfo, start: int, frames: int, stream: int | None = None
) -> np.ndarray:
    """The samples that `read` gives, to rounding, of a file for which `probe` gave `info`."""
    with _naming(path), open(path, "rb") as file:
        signature = None if stream else file.read(len(ogg.SIGNATURE))
        if signature == flac.SIGNATURE:
            if (audio := flac.read_stretch(file, info, start, frames)) is not None:
                return audio
        elif signature == ogg.SIGNATURE:
            from jaxsep.audio.decoders import vorbis

            audio = vorbis.read_stretch(file, info, start, frames)
            if audio is not None:
                return audio
            # The file may have been cut since it was probed.
            granule, is_cut = ogg.last_granule(file)
            if is_cut and granule < info.frames and _length(path) < info.frames:
                raise Truncated
    return read(path, start=start, frames=frames, stream=stream)[0]


def _length(path: FilePath) -> int:
    with open_audio(path) as reader:
        return reader.count_frames()


def open_nameless(path: FilePath) -> BinaryIO:
    """The open file with its name withheld, since both decoders would go by the extension."""
    with open(path, "rb") as file:
        return open(os.dup(file.fileno()), "rb", buffering=0)


def _check_is_sound(block: np.ndarray) -> None:
    if len(block) == 2 and np.abs(block).max() <= 1:
        samples = (block.T * 2**15).astype(np.int32).astype("<i2")
        if name := bitstream_in(samples.tobytes()):
            raise Unreadable(
                f"holds {name} packed as samples, which would sound as noise. Decode it to PCM."
            )


def _check_limits(info: AudioInfo) -> None:
    if info.sample_rate not in RATES:
        raise Unreadable(f"is at {info.sample_rate} Hz. The range is {RATES[0]} to {RATES[-1]}.")
    if info.channels > MAX_CHANNELS:
        raise Unreadable(f"has {info.channels} channels. The limit is {MAX_CHANNELS}.")


@contextlib.contextmanager
def _naming(path: FilePath) -> Iterator[None]:
    try:
        yield
    except Unreadable as error:
        raise UserError(f"{path} {error}") from error
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror or error}.") from error
