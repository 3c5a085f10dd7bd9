"""The sizes that a container's header states, set against the bytes that are there."""

import re
import struct
from collections.abc import Iterator
from typing import NamedTuple

from jaxsep.audio.decoders.containers.splice import Spliced, before_tags, id3_bytes

_NAME = re.compile(rb"[A-Za-z_][ -~]{3}")
_TAG_CHUNKS = (b"LIST", b"id3 ", b"ID3 ")
_MOST_JUNK = 1024
"""So few bytes after the audio are more likely a writer's litter than sound."""
_SOUND = re.compile(rb"[^\0]")
_MATROSKA, _SEGMENT = b"\x1a\x45\xdf\xa3", b"\x18\x53\x80\x67"
_ASF, _ASF_PROPERTIES = bytes.fromhex("3026b2758e66cf11"), bytes.fromhex("a1dcab8c47a9cf11")


class _Layout(NamedTuple):
    first: int
    """The offset of the first chunk."""
    name_bytes: int
    size: struct.Struct
    alignment: int
    audio: bytes = b"data"
    counted: int = 0
    """How much of a chunk's own header its size includes."""


_RIFF = _Layout(12, 4, struct.Struct("<I"), 2)
_LAYOUTS = {
    b"RIFF": _RIFF,
    b"RF64": _RIFF,
    b"BW64": _RIFF,
    b"RIFX": _Layout(12, 4, struct.Struct(">I"), 2),
    b"FORM": _Layout(12, 4, struct.Struct(">I"), 2, b"SSND"),
    b"riff": _Layout(40, 16, struct.Struct("<Q"), 8, counted=24),
    b"caff": _Layout(8, 4, struct.Struct(">Q"), 1),
}


class Chunk(NamedTuple):
    name: bytes
    start: int
    """The offset of its contents."""
    stop: int


class Samples(NamedTuple):
    """What the header of a WAV, AIFF, W64, CAF or AU file amounts to."""

    start: int
    mended: Spliced | None = None
    """The file with a true size in its header, if libsndfile would misread it as it is."""
    cut: bool = False
    understated: bool = False


def chunks(file: Spliced) -> Iterator[Chunk]:
    """The chunks of a WAV, AIFF, W64 or CAF file. Any other has none."""
    if layout := _LAYOUTS.get(file.at(0, 4)):
        offset = layout.first
        while chunk := _chunk_at(file, offset, layout):
            yield chunk
            offset = chunk.stop + -(chunk.stop - chunk.start) % layout.alignment


def boxes(file: Spliced, start: int, stop: int) -> Iterator[Chunk]:
    """The MP4 boxes between two offsets."""
    while start + 8 <= stop and _NAME.match(
        (header := file.at(start, 16))[4:].replace(b"\xa9", b"c")
    ):
        size, inside = int.from_bytes(header[:4]), start + 8
        if size == 1:
            size, inside = int.from_bytes(header[8:]), start + 16
        start = max(start + size, inside) if size else stop
        yield Chunk(header[4:8], inside, start)


def check_samples(file: Spliced) -> Samples | None:
    """None unless the file keeps its samples in one chunk of a stated size."""
    head = file.at(0, 36)
    layout = _LAYOUTS.get(head[:4])
    if head.startswith(b".snd"):
        layout, field = _LAYOUTS[b"RIFX"], 8
        start, size = int.from_bytes(head[4:8]), int.from_bytes(head[8:12])
    elif layout and (chunk := next((c for c in chunks(file) if c.name == layout.audio), None)):
        start, size, field = chunk.start, chunk.stop - chunk.start, chunk.start - layout.size.size
        if head[12:16] == b"ds64":
            size, field = int.from_bytes(head[28:36], "little"), 28
    else:
        return None
    stop = start + size
    # Decoders read W64 and AU to the end of the file, whatever follows the audio.
    runs_on = head[:4] in (b"riff", b".snd") and stop + 8 <= file.size
    sound = Samples(start, file.part(0, stop) if runs_on else None)
    if stop == file.size or (stop < file.size and _is_metadata(file, stop, layout)):
        return sound
    end = before_tags(file).size
    if stop <= end and (
        end - stop <= _MOST_JUNK * bool(size) or not any(file.search(_SOUND, stop))
    ):
        return sound
    form = struct.Struct("<Q") if head[12:16] == b"ds64" else layout.size
    true = form.pack(min(max(end - start, 0) + layout.counted, 256**form.size - 1))
    mended = Spliced(file, [range(field), true, range(field + len(true), end)])
    if layout.audio == b"SSND":
        # FFmpeg looks for AIFF's chunks only within the size of the whole.
        total = form.pack(min(end - 8, 2**32 - 1))
        mended = Spliced(mended, [range(4), total, range(8, mended.size)])
    # A program that writes to a pipe cannot know the size, and leaves none or a huge one.
    stated = size > (8 if layout.audio == b"SSND" else 0) and not _is_placeholder(size)
    is_read_rightly = stop > end == file.size and head[:4] in (b"RIFF", b"FORM")
    return Samples(
        start, None if is_read_rightly else mended, stated and stop > end + 8, stated and stop < end
    )


def stated_size(file: Spliced) -> int | None:
    """How long an MP4, Matroska, AVI or ASF file says that it is, in bytes."""
    head = file.at(0, 4096)
    if head[4:8] in (b"ftyp", b"moov", b"mdat", b"wide"):
        media = (b"moov", b"moof", b"mdat")
        return max((box.stop for box in boxes(file, 0, file.size) if box.name in media), default=0)
    if head.startswith(_MATROSKA) and 4 <= (at := head.find(_SEGMENT) + 4) < len(head):
        # The leading zeros of a size give its width. All ones mean that it is not known.
        width = 9 - head[at].bit_length()
        unknown = (1 << 7 * width) - 1
        size = int.from_bytes(head[at : at + width]) & unknown
        return None if size == unknown else at + width + size
    if head[:4] + head[8:12] == b"RIFFAVI ":
        size = int.from_bytes(head[4:8], "little")
        return None if _is_placeholder(size) else size + 8
    if head.startswith(_ASF) and (at := head.find(_ASF_PROPERTIES)) > 0:
        is_broadcast = int.from_bytes(head[at + 88 : at + 89]) & 1
        return None if is_broadcast else int.from_bytes(head[at + 40 : at + 48], "little")
    return None


def is_flac_excerpt(file: Spliced) -> bool:
    """Whether a FLAC file's first frame is numbered as a later one, as in a stream-copied cut."""
    offset, is_last = 4, False
    while not is_last and (header := file.at(offset, 4)):
        offset, is_last = offset + 4 + int.from_bytes(header[1:]), header[0] >= 0x80
    return bool(re.match(rb"\xff[\xf8\xf9]..[^\0]", file.at(offset, 5), re.DOTALL))


def flac_position(frame: bytes, stream_info: bytes) -> int | None:
    """The first sample of a FLAC frame, in a stream whose blocks are all of one size."""
    if len(frame) < 11 or frame[:2] != b"\xff\xf8" or stream_info[:2] != stream_info[2:4]:
        return None
    # Its number is coded as in UTF-8: the leading ones count the bytes.
    width = 8 - (frame[4] ^ 0xFF).bit_length()
    number = frame[4] & 0x7F >> width
    for byte in frame[5 : 4 + width]:
        number = number << 6 | byte & 0x3F
    return number * int.from_bytes(stream_info[:2])


def _chunk_at(file: Spliced, offset: int, layout: _Layout) -> Chunk | None:
    count = layout.name_bytes + layout.size.size
    header = file.at(offset, count)
    if len(header) < count or not _NAME.match(header):
        return None
    size = max(layout.size.unpack_from(header, layout.name_bytes)[0] - layout.counted, 0)
    return Chunk(header[:4], offset + count, offset + count + size)


def _is_metadata(file: Spliced, offset: int, layout: _Layout) -> bool:
    """Whether a chunk or a tag follows the audio. Not every writer pads to the alignment."""
    for at in {offset, offset + -offset % layout.alignment}:
        if id3_bytes(file.at(at, 10)):
            return True
        if chunk := _chunk_at(file, at, layout):
            # Samples can spell a name by chance, but hardly one that leads to the next.
            is_last = abs(file.size - chunk.stop) <= _MOST_JUNK
            if is_last or chunk.name in _TAG_CHUNKS or _NAME.search(file.at(chunk.stop, 11)):
                return True
    return False


def _is_placeholder(size: int) -> bool:
    return 0x7F000000 <= size <= 0x7F000010 or any(
        abs(size - limit) <= 0x10000 for limit in (2**31, 2**32, 2**63, 2**64)
    )
