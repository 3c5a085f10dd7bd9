"""MP3 and raw AAC, which have no time stamps: only their chain of frames shows a join or a hole."""

import dataclasses
import functools
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxsep.audio.decoders.containers.splice import Spliced, before_tags, id3_bytes
from jaxsep.audio.decoders.source import Part
from jaxsep.audio.formats import LOW_MP3_BIT_RATES, MP3_BIT_RATES

# In kbit/s, by whether it is MPEG-1 and by layer (ISO 11172-3 and 13818-3).
_BIT_RATES = {
    (True, 1): tuple(range(32, 449, 32)),
    (True, 2): (32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384),
    (True, 3): MP3_BIT_RATES,
    (False, 1): (32, 48, 56, 64, 80, 96, 112, 128, 144, 160, 176, 192, 224, 256),
    (False, 2): LOW_MP3_BIT_RATES,
    (False, 3): LOW_MP3_BIT_RATES,
}
_AAC_RATES = (96000, 88200, 64000, 48000, 44100, 32000, 24000, 22050, 16000, 12000, 11025, 8000)
_HEADER_BYTES = 7
_SYNC_OR_TAG = re.compile(rb"\xff[\xe0-\xff]|ID3")
_XING = re.compile(rb"(?:Xing|Info)\0\0\0(.)(.{4})", re.DOTALL)
_WINDOW_BYTES = 1 << 18


class _Frame(NamedTuple):
    size: int
    seconds: float
    kind: tuple[int, ...]
    """What all frames of one recording have in common."""


class _Run(NamedTuple):
    """Frames that follow one another without a break."""

    start: int
    stop: int
    frames: int
    first: _Frame


@dataclasses.dataclass
class _Song:
    runs: list[_Run]
    stated: int | None
    """The number of frames after the Xing frame, as that has it."""


def parts(file: Spliced) -> list[Part]:
    """Each of the songs joined in a file, with silent frames in place of those that are lost."""
    songs: list[_Song] = []
    for run in _runs(file):
        stated = _stated_frames(file, run.start)
        if songs and stated is None and _continues(file, songs[-1].runs[-1], run):
            songs[-1].runs.append(run)
        else:
            songs.append(_Song([run], stated))
    return [_mended(file, song) for song in songs]


def _continues(file: Spliced, before: _Run, run: _Run) -> bool:
    """Whether damage lies between two runs, and not the tags between two songs."""
    between = file.part(before.stop, run.start)
    is_tagged = before_tags(between).size < between.size or re.match(
        rb"ID3|TAG|APETAGEX", between.at(0, 8)
    )
    return before.first.kind == run.first.kind and not is_tagged


def _mended(file: Spliced, song: _Song) -> Part:
    runs, first = song.runs, song.runs[0]
    found = sum(run.frames for run in runs) - (song.stated is not None)
    holes = [after.start - before.stop for before, after in itertools.pairwise(runs)]
    frame_bytes = sum(run.stop - run.start for run in runs) / max(found, 1)
    lost = sum(holes) / frame_bytes
    # Frames differ in size, so a header's count is better, if it is anywhere near.
    if song.stated and 0 <= song.stated - found <= 4 * lost + 2:
        lost = song.stated - found
    pieces: list[range | bytes] = [range(first.start, first.stop)]
    silences, position, added = [], first.frames - (song.stated is not None), 0
    for index, run in enumerate(runs[1:], 1):
        count = round(lost * sum(holes[:index]) / sum(holes)) - added
        pieces += [_silent_frame(file, run)] * count + [range(run.start, run.stop)]
        if count:
            silences.append((position * run.first.seconds, count * run.first.seconds))
        position, added = position + count + run.frames, added + count
    mended = file if pieces == [range(file.size)] else Spliced(file, pieces)
    if song.stated is None:
        last = _frame(file.at(runs[-1].stop, _HEADER_BYTES))
        cut = last is not None and runs[-1].stop + last.size > file.size
    else:
        # Some encoders count the Xing frame too.
        cut = position < song.stated - 1
        if position > song.stated and (xing := _XING.search(mended.at(0, 64))):
            # FFmpeg would take the padding out where the header puts the end.
            count_at, true = xing.start(2), position.to_bytes(4)
            mended = Spliced(mended, [range(count_at), true, range(count_at + 4, mended.size)])
    return Part(mended, cut=cut, silences=tuple(silences))


def _silent_frame(file: Spliced, run: _Run) -> bytes:
    """A header, then zeros. They are silence in MP3, and in AAC a frame that is replaced by it."""
    is_aac = run.first.kind[0] == 0
    return file.at(run.start, _HEADER_BYTES if is_aac else 4).ljust(run.first.size, b"\0")


def _stated_frames(file: Spliced, offset: int) -> int | None:
    """None unless the frame here is a Xing header. 0 if that gives no count."""
    xing = _XING.search(file.at(offset, 50))
    return xing and int.from_bytes(xing[2]) * (xing[1][0] & 1)


def _runs(file: Spliced) -> Iterator[_Run]:
    offset = 0
    while (found := next(file.search(_SYNC_OR_TAG, offset, 4096), None)) is not None:
        run = _run_at(file, found)
        # Other bytes can pass for a header or two.
        if run and (run.frames > 2 or run.stop == file.size or found == offset == 0):
            yield run
            offset = run.stop
        else:
            offset = found + (id3_bytes(file.at(found, 10)) or 1)


def _run_at(file: Spliced, start: int) -> _Run | None:
    if not (first := _frame(file.at(start, _HEADER_BYTES))):
        return None
    offset, count = start, 0
    while data := file.at(offset, _WINDOW_BYTES):
        at, last = 0, max(len(data) - 64, 1)
        while at < last:
            frame = _frame(data[at : at + _HEADER_BYTES])
            fits = frame and frame.kind == first.kind and offset + at + frame.size <= file.size
            if not frame or not fits or (count and _XING.search(data, at, at + 50)):
                return _Run(start, offset + at, count, first) if count else None
            at, count = at + frame.size, count + 1
        offset += at
    return _Run(start, offset, count, first)


def _frame(header: bytes) -> _Frame | None:
    if len(header) < _HEADER_BYTES or header[0] != 0xFF:
        return None
    if header[1] & 0xF6 != 0xF0:
        return _mpeg_frame(header[1], header[2])
    size, rate = int.from_bytes(header[3:6]) >> 5 & 0x1FFF, header[2] >> 2 & 15
    if size < _HEADER_BYTES or rate >= len(_AAC_RATES):
        return None
    return _Frame(size, 1024 * (1 + (header[6] & 3)) / _AAC_RATES[rate], (0, rate))


@functools.cache
def _mpeg_frame(second: int, third: int) -> _Frame | None:
    version, layer = second >> 3 & 3, 4 - (second >> 1 & 3)
    speed, rate_index, padding = third >> 4, third >> 2 & 3, third >> 1 & 1
    if second < 0xE0 or version == 1 or layer == 4 or speed in (0, 15) or rate_index == 3:
        return None
    rate = (44100, 48000, 32000)[rate_index] >> {3: 0, 2: 1, 0: 2}[version]
    samples = 384 if layer == 1 else 576 if layer == 3 and version != 3 else 1152
    slot = 4 if layer == 1 else 1
    slots = samples * _BIT_RATES[version == 3, layer][speed - 1] * 125 // (rate * slot)
    return _Frame((slots + padding) * slot, samples / rate, (layer, rate))
