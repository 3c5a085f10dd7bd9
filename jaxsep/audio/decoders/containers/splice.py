"""A file as a decoder should see it: without the tags around it, or with a part mended."""

import bisect
import errno
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any, BinaryIO

_ID3_HEADER = re.compile(rb"ID3[\x02-\x04]\x00.[\x00-\x7f]{4}", re.DOTALL)
_ID3_HEADER_BYTES, _HAS_FOOTER = 10, 0x10
ID3V1_BYTES = 128
_APE_FOOTER_BYTES = 32
_SCAN_BYTES = 1 << 20


class Spliced(io.RawIOBase):
    """A read-only file made of `pieces`: ranges of `file`, and bytes that are not in it."""

    def __init__(self, file: "BinaryIO | Spliced", pieces: Sequence[range | bytes]) -> None:
        self._file, self._pieces, self._position = file, pieces, 0
        self._starts = [0, *itertools.accumulate(map(len, pieces))]
        self.size = self._starts[-1]

    def at(self, offset: int, count: int) -> bytes:
        """Up to `count` bytes from `offset` on. No file's position moves."""
        found, stop = [], min(offset + count, self.size)
        while 0 <= offset < stop:
            index = bisect.bisect_right(self._starts, offset) - 1
            wanted = self._pieces[index][offset - self._starts[index] : stop - self._starts[index]]
            found.append(wanted if isinstance(wanted, bytes) else self._fetch(wanted))
            offset += len(wanted)
        return b"".join(found)

    def part(self, start: int, stop: int) -> "Spliced":
        return Spliced(self, [range(start, stop)])

    def search(
        self, pattern: re.Pattern[bytes], start: int = 0, step: int = _SCAN_BYTES
    ) -> Iterator[int]:
        """Where a pattern of a few bytes occurs. The file is read `step` bytes at a time."""
        for offset in range(start, self.size, step):
            for match in pattern.finditer(self.at(offset, step + 16)):
                if match.start() < step:
                    yield offset + match.start()

    def _fetch(self, wanted: range) -> bytes:
        if isinstance(self._file, Spliced):
            return self._file.at(wanted.start, len(wanted))
        # libsndfile may be reading through a copy of the descriptor, which shares the position.
        position = self._file.tell()
        self._file.seek(wanted.start)
        data = self._file.read(len(wanted))
        self._file.seek(position)
        return data

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self.at(self._position, len(buffer))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        """A bad offset gives FFmpeg's error code, since PyAV would print an exception."""
        position = offset + (0, self._position, self.size)[whence]
        if not 0 <= position < 2**63:
            return -errno.EINVAL
        self._position = position
        return position


def whole(file: BinaryIO | Spliced) -> Spliced:
    return file if isinstance(file, Spliced) else Spliced(file, [range(file.seek(0, io.SEEK_END))])


def id3_bytes(header: bytes) -> int:
    """The size of the ID3v2 tag that these bytes open, or 0. It is stated seven bits a byte."""
    if not _ID3_HEADER.match(header):
        return 0
    body = sum(byte << 7 * place for place, byte in enumerate(reversed(header[6:10])))
    return body + _ID3_HEADER_BYTES * (2 if header[5] & _HAS_FOOTER else 1)


def after_id3(file: Spliced) -> Spliced:
    """Taggers put ID3v2 tags before any format, at times several, or with uncounted padding."""
    start = 0
    while size := id3_bytes(file.at(start, _ID3_HEADER_BYTES)):
        start += size
        following = file.at(start, 1 << 16)
        # An MP4 opens with zeros of its own, in the size of its first box.
        if following[4:8] != b"ftyp":
            start += len(following) - len(following.lstrip(b"\0"))
    return file.part(start, file.size) if start else file


def before_tags(file: Spliced) -> Spliced:
    """Without the ID3, APE and Lyrics3 tags at its end."""
    end = file.size
    while 0 < (size := _last_tag_bytes(file, end)) < end:
        end -= size
    return file.part(0, end) if end < file.size else file


def _last_tag_bytes(file: Spliced, end: int) -> int:
    count = min(_SCAN_BYTES, end)
    tail = file.at(end - count, count)
    if (footer := tail[-_APE_FOOTER_BYTES:]).startswith(b"APETAGEX") and len(tail) > 32:
        has_header = footer[23] >> 7
        return int.from_bytes(footer[12:16], "little") + has_header * _APE_FOOTER_BYTES
    if len(tail) >= ID3V1_BYTES and tail[-ID3V1_BYTES:].startswith(b"TAG"):
        return ID3V1_BYTES
    if lyrics := re.fullmatch(rb"(\d{6})LYRICS200", tail[-15:]):
        return int(lyrics[1]) + 15
    sizes = ((id3_bytes(each[0]), len(tail) - each.start()) for each in _ID3_HEADER.finditer(tail))
    return next((size for size, left in sizes if size == left), 0)
