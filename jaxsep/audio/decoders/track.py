"""One audio stream of an open container: its clock, its stated length and its decoded pieces."""

import itertools
import math
import re
from collections.abc import Iterator
from typing import Any

import av

from jaxsep.audio.decoders.containers.headers import flac_position
from jaxsep.audio.decoders.source import Unreadable
from jaxsep.audio.decoders.timeline import Clock, Piece

NOT_AUDIO = "is not audio in a known format, or is truncated. Check that it plays."
FAILURES = (av.FFmpegError, OSError, ValueError, IndexError, OverflowError)
"""What PyAV raises on a faulty file, in opening, seeking, demuxing or decoding."""
MOST_AAC_PADDING = 8192
LONGEST_GAP_SECONDS = 3600
_PREROLL_SECONDS = 0.5
"""A lossy decoder needs some audio before the point sought to settle."""
_SLACK_SECONDS = 0.15
"""A stated length may count the encoder's delay and padding."""
_MOST_FAILURES = 100
# The containers that store time stamps, and the seconds by which those may stray.
_TOLERANCES = {
    **dict.fromkeys(("flac", "wv", "tta", "ape"), 0.0),
    **dict.fromkeys(("mov", "matroska", "ogg", "mpegts", "mpeg", "flv", "nut", "mxf"), 0.015),
    **dict.fromkeys(("asf", "avi", "rm", "wtv"), 0.1),
}
_BROADCASTS = ("mpegts", "mpeg")
# These decoders verify their checksums only on request, and otherwise give noise.
_CHECKSUMMED = ("flac", "wavpack", "tta", "ape", "ac3", "eac3")


class Track:
    """An audio stream of an open container, decoded to its own rate and layout or `like`'s."""

    def __init__(self, container: Any, number: int, like: "Track | None" = None) -> None:
        self._container, self._stream = container, container.streams.audio[number]
        if not is_known(self._stream):
            raise Unreadable(NOT_AUDIO)
        codec = self._stream.codec_context
        if codec.name in _CHECKSUMMED:
            codec.options = {"err_detect": "crccheck+explode"}
        self.rate: int = like.rate if like else codec.sample_rate
        self.layout: av.AudioLayout = like.layout if like else codec.layout
        self.kind: str = container.format.name.split(",")[0]
        self.codec: str = codec.codec.canonical_name
        self.slack = 0 if _TOLERANCES.get(self.kind) == 0 else _SLACK_SECONDS * self.rate
        """How many frames the audio may fall short of `stated_frames`."""
        self._tick = float(self._stream.time_base or 0) * self.rate
        self.start = self._frames(self._stream.start_time)
        starts = [
            round(video.start_time * video.time_base * self.rate)
            for video in container.streams.video
            if video.start_time is not None
            and not video.disposition & av.stream.Disposition.attached_pic
        ]
        self.picture: int | None = min(starts, default=None)
        """The time stamp of a video's first picture, in frames."""
        self.origin = min([self.start, *starts])
        self.missed = 0
        """The length of the packets that have failed since the last that did not."""
        self.broke_off = False

    def clock(self) -> Clock:
        tick = math.ceil(self._tick)
        tolerance = max(round(_TOLERANCES.get(self.kind, 0) * self.rate), 2 * tick)
        # A broadcast's clock jumps where programmes were joined. Players skip that.
        seconds = 10 if self.kind in _BROADCASTS else LONGEST_GAP_SECONDS
        # Any bytes are an Opus packet of some length, so damage can make one too long.
        overlap = self.rate // 2 if self.picture is not None or self.codec == "opus" else 0
        return Clock(tick, tolerance, seconds * self.rate, overlap)

    def stated_frames(self) -> int:
        """The length that a header gives, from `origin` on, or 0. Most containers only guess."""
        frames = self._frames(self._stream.duration)
        if self.kind == "mov":
            return frames and self.start - self.origin + self._gapless_frames(frames)
        # In any other container this tag was inherited from the file that it was made from.
        tag = self._stream.metadata.get("DURATION", "") if self.kind == "matroska" else ""
        if match := re.fullmatch(r"(\d+):(\d+):(\d+\.\d+)", tag):
            end = 3600 * int(match[1]) + 60 * int(match[2]) + float(match[3])
            end = min(end, (self._container.duration or 0) / av.time_base)
            return max(round(end * self.rate) - self.origin, 0)
        return frames if _TOLERANCES.get(self.kind) == 0 else 0

    def _gapless_frames(self, frames: int) -> int:
        """iTunes states the length without padding in a tag, from which FFmpeg takes the delay."""
        tag = self._container.metadata.get("iTunSMPB", "")
        match = re.match(r"(?: *\w{8}){3} ([\dA-F]{16})", tag)
        if match and 0 <= frames - int(match[1], 16) < MOST_AAC_PADDING:
            return int(match[1], 16)
        return frames

    def _frames(self, ticks: int | None) -> int:
        return round((ticks or 0) * self._tick)

    def pieces_from(self, start: int) -> tuple[int | None, Iterator[Piece]]:
        """The audio from `start` or earlier, and its position unless that is the very top."""
        frames, stream = self._decoded(), self._stream
        target = self.origin + start - _PREROLL_SECONDS * self.rate
        # Elsewhere time stamps do not give the exact sample, so decoding starts at the top.
        if target - self.start < _PREROLL_SECONDS * self.rate or self.kind not in ("mov", "mp3"):
            return None, self._converted(frames)
        try:
            self._container.seek(int(target / self._tick), stream=stream)
        except FAILURES:
            return None, self._converted(frames)
        for first, _ in frames:
            position = self._frames(first.pts) - self.origin
            return position, self._converted(itertools.chain([(first, 0)], frames))
        return start, iter(())

    def _packets(self) -> Iterator[av.Packet]:
        """A demuxer often finds its way again after a fault. The last packet drains the decoder."""
        failures = 0
        while failures < _MOST_FAILURES:
            try:
                for packet in self._container.demux(self._stream):
                    if packet.size:
                        failures, self.broke_off = 0, False
                        yield packet
                break
            except FAILURES:
                failures, self.broke_off = failures + 1, True

    def _decoded(self) -> Iterator[tuple[av.AudioFrame, int]]:
        """Each frame, and the length of the bad packets before it, unless they are leading junk."""
        # A broadcast, like a raw stream, can be joined in the middle of a frame.
        is_timed, usual_size, usual_length = self.kind in _TOLERANCES, 0, 0
        begun = is_timed and self.kind not in _BROADCASTS
        # Frames of one size have no need of time stamps: a packet takes in the rubble after it.
        is_steady = not is_timed and (self.codec == "ac3" or self._stream.profile == "DTS")
        is_steady |= self.kind == "eac3"
        for packet in itertools.chain(self._packets(), [None]):
            frames = self._decode(packet)
            if packet is not None and begun:
                count = int(frames is None)
                if is_steady and usual_size:
                    count = max(round(packet.size / usual_size) - bool(frames), count)
                self.missed += max(count, 0) * (self._frames(packet.duration) or usual_length)
            for frame in frames or ():
                missed, self.missed, begun = self.missed, 0, True
                usual_size = usual_size or (packet.size if packet else 0)
                usual_length = frame.samples
                yield frame, missed

    def _decode(self, packet: av.Packet | None) -> list[av.AudioFrame] | None:
        """None for a bad packet. Zeros are what damage leaves, though Opus would take them."""
        if (
            self.codec == "opus"
            and packet is not None
            and packet.size > 8
            and not any(bytes(packet))
        ):
            return None
        if self.kind == "flac" and packet is not None:
            # FFmpeg only guesses the time of the last frame.
            info = self._stream.codec_context.extradata or b""
            packet.pts = flac_position(bytes(memoryview(packet)[:11]), info) or packet.pts
        try:
            return self._stream.codec_context.decode(packet)
        except FAILURES:
            return None

    def _converted(self, frames: Iterator[tuple[av.AudioFrame, int]]) -> Iterator[Piece]:
        """In one rate and layout, even if the stream changes its own."""
        is_timed, channels = self.kind in _TOLERANCES, self.layout.nb_channels
        for _, alike in itertools.groupby(frames, _form):
            converter = av.AudioResampler("flt", self.layout, self.rate)
            for frame, missed in itertools.chain(alike, [(None, 0)]):
                pts = frame.pts if frame and is_timed else None
                time = None if pts is None else self._frames(pts)
                try:
                    results = converter.resample(frame)
                except FAILURES as error:
                    raise Unreadable(
                        "has a stream that cannot be converted. Export it again."
                    ) from error
                for converted in results:
                    yield Piece(converted.to_ndarray().reshape(-1, channels), time, missed)
                    time, missed = None, 0


def is_known(stream: Any) -> bool:
    codec = stream.codec_context
    return bool(codec is not None and codec.sample_rate and codec.layout.nb_channels)


def _form(decoded: tuple[av.AudioFrame, int]) -> tuple[str, str, int]:
    frame, _ = decoded
    return frame.format.name, frame.layout.name, frame.sample_rate
