"""Compressed audio and the sound of videos, through the FFmpeg libraries inside PyAV."""

import contextlib
import itertools
import math
import os
from collections.abc import Generator, Iterator
from typing import Any, BinaryIO

import av
import numpy as np

from jaxsep.audio.decoders.containers import headers, parts
from jaxsep.audio.decoders.containers.splice import Spliced, after_id3, before_tags, whole
from jaxsep.audio.decoders.source import (
    BLOCK_FRAMES,
    AudioInfo,
    Findings,
    NoAudio,
    Part,
    Unreadable,
)
from jaxsep.audio.decoders.timeline import Piece, Timeline
from jaxsep.audio.decoders.track import (
    FAILURES,
    LONGEST_GAP_SECONDS,
    MOST_AAC_PADDING,
    NOT_AUDIO,
    Track,
    is_known,
)

# Tags in a legacy encoding must not stop the audio. PyAV 19 is lenient by itself.
_LENIENT_TAGS: dict[str, Any] = (
    {"metadata_errors": "surrogateescape"} if int(av.__version__.split(".")[0]) < 19 else {}
)
_IN_ONE_PIECE: set[tuple[int, ...]] = set()
"""Files with no join or hole. Training reads many stretches of each, and need not look again."""


def open_container(
    file: BinaryIO | Spliced, kind: str | None = None
) -> av.container.InputContainer:
    """Opens `file` alone: a playlist cannot lead FFmpeg to another file or to the network."""
    view, options = whole(file), {"protocol_whitelist": "none"}
    if view.at(8, 4) == b"AVI ":
        # AVI then goes by its index, the only place that gives the times of packets.
        options["fflags"] = "+sortdts"
    try:
        return av.open(
            view.part(0, view.size), "r", kind, container_options=options, **_LENIENT_TAGS
        )
    except FAILURES as error:
        raise Unreadable(NOT_AUDIO) from error


def chosen_stream(container: Any, number: int | None) -> int:
    """`number` if there is such an audio stream. For None, the one that a player would take."""
    streams = container.streams.audio
    if not streams:
        raise NoAudio("has no audio stream.")
    if number is None:
        default = av.stream.Disposition.default
        ranks = [(is_known(each), bool(each.disposition & default)) for each in streams]
        return ranks.index(max(ranks))
    if not 0 <= number < len(streams):
        raise Unreadable(f"has no audio stream number {number}. It has {len(streams)}, from 0 on.")
    return number


class FfmpegSource:
    """A file's `stream`-th audio stream, or for None its default one."""

    def __init__(
        self, file: BinaryIO | Spliced, stream: int | None, stack: contextlib.ExitStack
    ) -> None:
        self._identity = None if isinstance(file, Spliced) else _identity(file)
        view = after_id3(whole(file))
        samples, size = headers.check_samples(view), headers.stated_size(view)
        if samples:
            view = samples.mended or view
        elif size is None:
            view = before_tags(view)
        self._file, container = view, stack.enter_context(open_container(view))
        self._number = chosen_stream(container, stream)
        self._whole = track = Track(container, self._number)
        self._is_whole = size is not None and size <= view.size
        self.findings = Findings(
            cut=samples.cut if samples else size is not None and not self._is_whole,
            understated=bool(samples and samples.understated),
            stream=self._number,
            streams=tuple(map(_describe, container.streams.audio)),
        )
        self._stated = track.stated_frames()
        self.exact = track.kind == "mov" and self._stated > 0 and not self.findings.cut
        estimate = (container.duration or 0) * track.rate // av.time_base
        self.info = AudioInfo(track.rate, track.layout.nb_channels, self._stated or estimate)

    @property
    def lost_frames(self) -> int:
        return self.findings.lost_frames

    def blocks(self, start: int, stop: int) -> Iterator[np.ndarray]:
        line = Timeline(self.info.channels)
        try:
            with contextlib.closing(self._placed(line, start)) as arrays:
                for position, block in _gathered(self._unpadded(arrays, line), stop):
                    wanted = block[max(start - position, 0) : max(stop - position, 0)]
                    if len(wanted):
                        yield wanted.T
        finally:
            overlapping = (each for each in line.silences if start - each[1] < each[0] < stop)
            self.findings.silences = sorted(overlapping)

    def _unpadded(
        self, arrays: Iterator[np.ndarray], line: Timeline
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Each array with its position. What MP4 has past its stated end is padding, if short."""
        end = self._stated if self._whole.kind == "mov" and self._stated else math.inf
        held = []
        for array in arrays:
            position = line.position - len(array)
            if line.position > end:
                inside = max(int(end) - position, 0)
                held.append((position + inside, array[inside:]))
                array = array[:inside]
            yield position, array
            if line.position > end + MOST_AAC_PADDING:
                yield from held
                end = math.inf

    def _placed(self, line: Timeline, start: int) -> Generator[np.ndarray, None, None]:
        if start and self._identity in _IN_ONE_PIECE:
            split = [Part(self._file)]
        else:
            split = parts.split(self._file, self._whole.kind, self._whole.codec, self._number)
        if self._identity and split == [Part(self._file)]:
            _IN_ONE_PIECE.add(self._identity)
        for part in split:
            with contextlib.ExitStack() as stack:
                try:
                    track = self._track(part, stack)
                except Unreadable:
                    self.findings.cut = True
                    continue
                yield from self._place(part, track, line, start if len(split) == 1 else 0)

    def _track(self, part: Part, stack: contextlib.ExitStack) -> Track:
        if part.file is self._file:
            return self._whole
        container = stack.enter_context(open_container(part.file, part.kind or self._whole.kind))
        return Track(container, chosen_stream(container, 0), like=self._whole)

    def _place(self, part: Part, track: Track, line: Timeline, start: int) -> Iterator[np.ndarray]:
        begin, rate = line.position, track.rate
        line.silences += [(begin + round(at * rate), round(n * rate)) for at, n in part.silences]
        self.findings.cut |= part.cut
        sought, pieces = track.pieces_from(start)
        if part.opening:
            pieces = self._retimed(pieces, *part.opening)
        if sought is not None:
            line.origin, line.position = track.origin, sought
        elif not part.resumes:
            line.origin = None
            first = list(itertools.islice(pieces, 1))
            pieces = itertools.chain(first, pieces)
            if first and first[0].time is not None:
                yield from self._begin(part, track, line, first[0].time, first[0].missed)
        yield from line.place(pieces, track.clock())
        yield from self._end(part, track, line, begin)

    def _retimed(self, pieces: Iterator[Piece], opening: Spliced, end: float) -> Iterator[Piece]:
        """Those of a part's opening get the time stamps that make them stop at `end`."""
        with open_container(opening, self._whole.kind) as container:
            track = Track(container, 0, like=self._whole)
            lengths = [len(piece.samples) for piece in track.pieces_from(0)[1]]
        time = round(end * track.rate) - sum(lengths)
        if time > 0:
            for length, piece in zip(lengths, pieces, strict=False):
                yield piece._replace(time=time)
                time += length
        yield from pieces

    def _end(self, part: Part, track: Track, line: Timeline, begin: int) -> Iterator[np.ndarray]:
        """Tells damage at the end, which becomes silence, from a file that is cut short."""
        stated = track.stated_frames()
        # A Matroska file that was written to a pipe may have inherited its length.
        if track.kind == "matroska" and not self._is_whole:
            stated = 0
        missing, lost = begin + stated - line.position, 0
        if part.end is not None and line.origin is not None:
            lost = round(part.end * track.rate) - line.origin - line.position
        elif self._is_whole and not stated:
            lost = track.missed
        elif 0 < missing <= track.missed or (self._is_whole and missing > track.slack):
            lost = missing
        elif missing > track.slack or (not stated and (track.broke_off or track.missed)):
            self.findings.cut = True
        yield from line.silence(lost if lost <= track.clock().longest_gap else 0)

    def _begin(
        self, part: Part, track: Track, line: Timeline, time: int, missed: int
    ) -> Iterator[np.ndarray]:
        """Sets the origin, and fills the time from the first picture to the first sound."""
        if part.from_zero or (track.kind == "flac" and not headers.is_flac_excerpt(part.file)):
            time = min(time, 0)
        elif missed:
            time = min(time, track.start)
        picture = None if line.position else self._whole.picture
        lead = 0 if picture is None else time - picture
        if track.clock().tick < lead <= LONGEST_GAP_SECONDS * track.rate:
            yield from line.silence(lead, is_fault=False)
        line.origin = time - line.position


def _identity(file: BinaryIO) -> tuple[int, ...] | None:
    try:
        status = os.fstat(file.fileno())
    except OSError:
        return None
    return status.st_dev, status.st_ino, status.st_size, status.st_ctime_ns


def _describe(stream: Any) -> str:
    codec = stream.codec_context
    form = [codec.codec.canonical_name, codec.layout.name] if is_known(stream) else ["unknown"]
    language = stream.language if stream.language != "und" else None
    return ", ".join(filter(None, [language, *form]))


def _gathered(
    arrays: Iterator[tuple[int, np.ndarray]], stop: int
) -> Iterator[tuple[int, np.ndarray]]:
    """Consecutive arrays joined into blocks, each with its position, until `stop` is reached."""
    held: list[np.ndarray] = []
    for position, array in arrays:
        if not held:
            first = position
        held.append(array)
        if position + len(array) >= stop:
            break
        if position + len(array) - first >= BLOCK_FRAMES:
            yield first, np.concatenate(held)
            held = []
    if held:
        yield first, np.concatenate(held)
