"""What the pages of an Ogg file (RFC 3533) tell, and neither decoder does."""

import io
import itertools
import re
import struct
import zlib
from collections.abc import Iterable, Iterator
from typing import BinaryIO, NamedTuple

from jaxsep.audio.decoders.containers.splice import Spliced, whole
from jaxsep.audio.decoders.source import Truncated

SIGNATURE = b"OggS"
_PAGE_START = SIGNATURE + b"\0"
# After the signature and version: flags, granule position, serial, number, checksum, segments.
_HEADER = struct.Struct("<5xBqIIIB")
_CHECKSUM = slice(22, 26)
_SERIAL = slice(14, 18)
_CONTINUED, FIRST, LAST = 1, 2, 4
_PAGE_SEARCH = re.compile(_PAGE_START)
_FULL_SEGMENT = 255
_MAX_PAGE_BYTES = 65307
_SEARCH_BYTES = 8192
_REVERSED_BITS = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


class Page(NamedTuple):
    offset: int
    flags: int
    granule: int
    """For Vorbis, the frames up to the last packet that ends on this page, or -1 if none does."""
    number: int
    header: bytes
    segments: bytes
    body: bytes

    @property
    def end(self) -> int:
        return self.offset + len(self.header) + len(self.segments) + len(self.body)

    @property
    def serial(self) -> bytes:
        return self.header[_SERIAL]

    @property
    def is_intact(self) -> bool:
        return self.header == self.header_with_checksum

    @property
    def header_with_checksum(self) -> bytes:
        before, after = self.header[: _CHECKSUM.start], self.header[_CHECKSUM.stop :]
        return before + checksum(before + bytes(4) + after + self.segments + self.body) + after


def has_one_stream(file: BinaryIO) -> bool:
    """False for songs joined end to end. Raises `Truncated` if the last page is cut short."""
    last, is_cut = _last_page(file)
    if last is None or is_cut:
        raise Truncated
    # Joined songs can share a serial, but then their page numbers start again.
    offsets = [next_page(file, last.offset * n // 8, last.offset) for n in range(8)]
    found = [*filter(None, (page_at(file, offset) for offset in offsets)), last]
    return all(
        a.serial == b.serial and (a.number < b.number or a.offset == b.offset)
        for a, b in itertools.pairwise(found)
    )


def last_granule(file: BinaryIO) -> tuple[int, bool]:
    """The position that the last whole page states, and whether part of another follows it."""
    last, is_cut = _last_page(file)
    return last.granule if last else -1, is_cut


def is_unbroken(file: BinaryIO, start: int, stop: int) -> bool:
    """Whether the pages of these frames are all there and intact, and no other song follows."""
    before = page_before(file, start) if start else None
    first, end = page_at(file, 0), 0
    # A recorded broadcast counts from elsewhere, so that only reading on to `stop` is safe.
    origin = None if before is None else 0
    for page in pages(file, before.offset if before else 0):
        if not page.is_intact or first is None or page.serial != first.serial:
            return False
        if origin is None and page.granule > 0:
            origin = page.granule
        if origin is not None and page.granule - origin >= stop:
            return True
        end = page.end
    return not any(whole(file).search(_PAGE_SEARCH, end))


def pages(file: BinaryIO, offset: int) -> Iterator[Page]:
    """The pages from `offset` on, up to the end of the file or a missing page."""
    number = None
    while (page := page_at(file, offset)) and number in (None, page.number):
        yield page
        offset, number = page.end, page.number + 1


def page_before(file: BinaryIO, granule: int) -> Page | None:
    """By bisection, the last page that holds a whole packet and ends at `granule` or sooner."""
    found, low, high = None, 0, file.seek(0, io.SEEK_END)
    while high - low > 2 * _SEARCH_BYTES:
        middle = (low + high) // 2
        following = pages(file, next_page(file, middle, high))
        page = next(filter(_holds_a_packet, following), None)
        if page and page.granule <= granule:
            found, low = page, page.end
        else:
            high = middle
    for page in filter(_holds_a_packet, pages(file, low)):
        if page.granule > granule:
            break
        found = page
    return found


def packets(run: Iterable[Page]) -> Iterator[tuple[Page, list[bytes]]]:
    """Each page with the packets that end on it, up to the first damaged page.

    A packet that began before the first page is left out.
    """
    begun: bytes | None = None
    for page in run:
        if not page.is_intact:
            return
        if not page.flags & _CONTINUED:
            begun = b""
        ended, start, stop = [], 0, 0
        for size in page.segments:
            stop += size
            if size < _FULL_SEGMENT:
                if begun is not None:
                    ended.append(begun + page.body[start:stop])
                begun, start = b"", stop
        if begun is not None:
            begun += page.body[start:]
        yield page, ended


def _holds_a_packet(page: Page) -> bool:
    ends = len(page.segments) - page.segments.count(_FULL_SEGMENT)
    return ends > bool(page.flags & _CONTINUED)


def next_page(file: BinaryIO | Spliced, start: int, stop: int) -> int:
    """The offset of the first page from `start` on, or `stop` if none begins before that."""
    while start < stop:
        file.seek(start)
        found = file.read(_SEARCH_BYTES + len(_PAGE_START)).find(_PAGE_START)
        if found >= 0:
            return min(start + found, stop)
        start += _SEARCH_BYTES
    return stop


def page_at(file: BinaryIO | Spliced, offset: int) -> Page | None:
    file.seek(offset)
    header = file.read(_HEADER.size)
    if len(header) < _HEADER.size or not header.startswith(_PAGE_START):
        return None
    flags, granule, _, number, _, count = _HEADER.unpack(header)
    segments = file.read(count)
    return Page(offset, flags, granule, number, header, segments, file.read(sum(segments)))


def checksum(page: bytes) -> bytes:
    """Ogg's CRC is zlib's with the bits in the other order, and without its two inversions."""
    ones = 0xFFFFFFFF
    mirrored = zlib.crc32(page.translate(_REVERSED_BITS), ones) ^ ones
    return mirrored.to_bytes(4, "big").translate(_REVERSED_BITS)


def _last_page(file: BinaryIO) -> tuple[Page | None, bool]:
    """The last whole page, and whether part of another follows it."""
    size = file.seek(0, io.SEEK_END)
    is_cut = False
    for reach in (_SEARCH_BYTES, 2 * _MAX_PAGE_BYTES):
        start = file.seek(max(size - reach, 0))
        for match in reversed(list(_PAGE_SEARCH.finditer(file.read()))):
            page = page_at(file, start + match.start())
            if (
                page
                and len(page.segments) == page.header[-1]
                and len(page.body) == sum(page.segments)
            ):
                return page, is_cut
            is_cut = True
    return None, True
