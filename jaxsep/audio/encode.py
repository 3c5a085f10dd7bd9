"""Writing audio files. Samples are never rescaled, and clipping is reported."""

import contextlib
import fractions
import logging
import os
import struct
from pathlib import Path
from typing import Any, BinaryIO, Self

import av
import numpy as np

from jaxsep.audio import tags
from jaxsep.audio.channels import match_channels, stereo_mix
from jaxsep.audio.decoders.source import BLOCK_FRAMES
from jaxsep.audio.formats import FLOAT_DEPTH, Format, format_named
from jaxsep.audio.metadata import Cover, Metadata
from jaxsep.audio.resample import Resampler
from jaxsep.errors import UserError
from jaxsep.files import atomic_path

logger = logging.getLogger(__name__)

_MP3_DELAY = 1105
_SKIP_SAMPLES = struct.Struct("<IIH")
# FFmpeg's own default for three channels is 2.1, and for four 4.0.
_LAYOUTS = {1: "mono", 2: "stereo", 3: "3.0", 4: "quad", 5: "5.0", 6: "5.1", 7: "6.1", 8: "7.1"}


class Writer:
    """Encodes consecutive blocks into `path`, which is complete once the `with` block has ended.

    The suffix picks the format, and `bitrate` is in kbit/s. With `convert`, a lossy format is
    given the rate and channels of `Format.fit`. A failure to write raises `OSError`.
    """

    def __init__(
        self,
        path: Path,
        rate: int,
        channels: int,
        *,
        bit_depth: int | None = None,
        metadata: Metadata | None = None,
        bitrate: int | None = None,
        convert: bool = False,
    ) -> None:
        self._path, self._format, self._bitrate = path, format_named(path.suffix), bitrate
        self._depth = self._format.depth(bit_depth)
        self._rate, self._channels = (
            self._format.fit(rate, channels) if convert else (rate, channels)
        )
        self._format.check_holds(self._rate, self._channels)
        self._format.check_bit_rate(bitrate)
        self._metadata = (metadata or Metadata()).moved(0, self._rate / rate)
        self._resampler = Resampler(rate, self._rate, (self._channels,))
        self._frames, self._peak = 0, 0.0

    def __enter__(self) -> Self:
        form, metadata = self._format, self._metadata
        with contextlib.ExitStack() as stack:
            self._file = stack.enter_context(self._path.open("w+b"))
            self._file.write(tags.opening(form.name, metadata))
            fields, options = tags.for_muxer(form.name, metadata)
            self._container = stack.enter_context(
                _open_output(self._file, form, self._rate, options)
            )
            self._container.metadata.update(fields)
            self._stream = self._add_audio_stream()
            if metadata.cover and form.name in ("flac", "m4a"):
                _attach(self._container, metadata.cover)
            self._open = stack.pop_all()
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        if failure:
            with contextlib.suppress(av.FFmpegError, OSError):
                self._open.close()
            return
        with self._open:
            self._append(self._resampler.push(np.zeros((self._channels, 0)), last=True))
            self._encode(None)
            self._container.close()
            if self._frames:
                tags.finish(self._format.name, self._metadata, self._file)

    def write(self, audio: np.ndarray) -> None:
        """Appends (channels, samples)."""
        if len(audio) > self._channels == 2:
            audio = self._mixed_down(audio)
        self._append(self._resampler.push(audio) if self._format.rates else audio)

    def _mixed_down(self, audio: np.ndarray) -> np.ndarray:
        if layout := self._layout(len(audio)):
            return stereo_mix([each.name for each in av.AudioLayout(layout).channels]) @ audio
        return match_channels(audio, 2)

    def _layout(self, channels: int) -> str | None:
        """The input's loudspeaker positions, else the usual ones for so many."""
        layout = self._metadata.layout
        if layout and av.AudioLayout(layout).nb_channels == channels:
            return layout
        return _LAYOUTS.get(channels)

    def _append(self, audio: np.ndarray) -> None:
        layout = self._stream.codec_context.layout
        for start in range(0, audio.shape[1], BLOCK_FRAMES):
            block = audio[:, start : start + BLOCK_FRAMES]
            samples, sample_format = _quantised(block.T.reshape(1, -1), self._depth)
            frame = av.AudioFrame.from_ndarray(samples, sample_format, layout)
            frame.sample_rate, frame.pts = self._rate, self._frames
            frame.time_base = fractions.Fraction(1, self._rate)
            self._frames += block.shape[1]
            self._peak = max(self._peak, float(np.abs(block).max()))
            self._encode(frame)

    def warn_of_clipping(self, name: Path) -> None:
        if self._peak > 1 and self._depth != FLOAT_DEPTH:
            logger.warning(
                "%s clips: it peaks %.2f dB above full scale. Float WAV keeps such peaks.",
                name,
                20 * np.log10(self._peak),
            )

    def _encode(self, frame: av.AudioFrame | None) -> None:
        packets = self._stream.encode(frame)
        if self._format.name == "mp3":
            _gather_gaps(packets)
        self._container.mux(packets)

    def _add_audio_stream(self) -> Any:
        # The lossy encoders take only the usual layouts.
        layout = self._layout(self._channels) if self._depth else _LAYOUTS[self._channels]
        stream = self._container.add_stream(self._format.codecs[self._depth], self._rate)
        codec = stream.codec_context
        codec.layout = layout or f"{self._channels} channels"
        if self._depth:
            codec.format = _quantised(np.zeros(0), self._depth)[1]
        else:
            codec.bit_rate = 1000 * self._format.bit_rate(self._bitrate, self._rate, self._channels)
        if self._format.name == "opus":
            # By default it takes 16-bit samples, and may stray far from the bit rate.
            codec.format, codec.options = "flt", {"vbr": "constrained"}
            # Without this, FFmpeg mixes up the order of five and of seven channels.
            codec.options["mapping_family"] = "1" if self._channels > 2 else "0"
        return stream


def write(
    path: str | os.PathLike[str], audio: np.ndarray, rate: int, *, bit_depth: int | None = None
) -> None:
    """Writes (channels, samples), whole or not at all, in the format that the suffix names."""
    audio = np.atleast_2d(np.asarray(audio))
    if not audio.size:
        raise UserError(f"Cannot write {path}: there are no samples.")
    with (
        atomic_path(path) as temporary,
        Writer(temporary, rate, len(audio), bit_depth=bit_depth) as writer,
    ):
        writer.write(audio)
    writer.warn_of_clipping(Path(path))


class _FromHere:
    """A file whose present position passes for its start, since a muxer seeks back to that."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._start, self.write = file, file.tell(), file.write

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._file.seek(offset + self._start * (whence == os.SEEK_SET), whence) - self._start

    def tell(self) -> int:
        return self._file.tell() - self._start


def _open_output(file: BinaryIO, form: Format, rate: int, options: dict[str, str]) -> Any:
    options = {**form.muxer_options, **options}
    if form.name == "m4a":
        # MP4 states the length in the movie's time scale, by default only to the millisecond.
        options["movie_timescale"] = str(rate)
    return av.open(_FromHere(file), "w", form.muxer, container_options=options)


def _gather_gaps(packets: list[Any]) -> None:
    """Counts the whole delay against the first MP3 packet, and the padding against the last.

    The encoder can spread either over two packets, but the muxer's header may count only one.
    """
    padding = 0
    for packet in packets:
        if skip := packet.get_sidedata("skip_samples"):
            _, at_end, reasons = _SKIP_SAMPLES.unpack(bytes(skip))
            padding += at_end
            at_start = _MP3_DELAY if packet.pts == -_MP3_DELAY else 0
            skip.update(_SKIP_SAMPLES.pack(at_start, padding * (packet is packets[-1]), reasons))
            packet.set_sidedata(skip)


def _attach(container: Any, cover: Cover) -> None:
    stream = container.add_stream(cover.codec)
    codec = stream.codec_context
    codec.width, codec.height = cover.width, cover.height
    codec.pix_fmt = "rgb24" if cover.codec == "png" else "yuvj420p"
    stream.disposition = av.stream.Disposition.attached_pic
    stream.metadata["comment"] = "Cover (front)"
    packet = av.Packet(cover.image)
    packet.stream, packet.pts, packet.dts = stream, 0, 0
    container.mux(packet)


def _quantised(samples: np.ndarray, depth: int | None) -> tuple[np.ndarray, str]:
    """Samples rounded to `depth` bits, and FFmpeg's name for their type."""
    if depth is None or depth == FLOAT_DEPTH:
        return np.ascontiguousarray(samples, np.float32), "flt"
    full_scale = 2 ** (depth - 1)
    steps = np.clip(np.rint(samples * full_scale), -full_scale, full_scale - 1)
    if depth == 16:
        return steps.astype(np.int16), "s16"
    return steps.astype(np.int32) << 8, "s32"
