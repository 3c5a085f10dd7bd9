"""Ogg files that are chains of songs, or have lost pages.

FFmpeg times a page by the one before it, and so misplaces the first after a hole. So each unbroken
run of pages is given the headers and opened anew. Some versions take any Vorbis stream to begin at
zero, so its first page is timed from where that ends.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

from jaxsep.audio.decoders import ogg
from jaxsep.audio.decoders.containers.splice import Spliced
from jaxsep.audio.decoders.source import Part

_OPUS, _VORBIS, _FLAC, _SPEEX = b"OpusH", b"\x01vorb", b"\x7fFLAC", b"Speex"
_OPUS_RATE = 48000
_FLAC_MAPPING_BYTES = 9


class _Page(NamedTuple):
    """A page without its contents, which for a long file would fill memory."""

    span: range
    body: range
    flags: int
    granule: int
    number: int
    serial: bytes
    follows_damage: bool


def parts(file: Spliced, stream: int) -> list[Part]:
    """The `stream`-th audio stream of each song, split where pages are lost."""
    songs: list[list[_Page]] = []
    for page in _intact_pages(file):
        if not songs or (page.flags & ogg.FIRST and not songs[-1][-1].flags & ogg.FIRST):
            songs.append([])
        songs[-1].append(page)
    return [part for song in songs for part in _song_parts(file, song, stream)]


def _intact_pages(file: Spliced) -> Iterator[_Page]:
    offset = end = 0
    while (offset := ogg.next_page(file, offset, file.size)) < file.size:
        page = ogg.page_at(file, offset)
        if page and page.is_intact:
            span, body = range(offset, page.end), range(page.end - len(page.body), page.end)
            yield _Page(
                span, body, page.flags, page.granule, page.number, page.serial, offset > end
            )
            offset = end = page.end
        else:
            offset += 1


def _song_parts(file: Spliced, song: list[_Page], stream: int) -> list[Part]:
    firsts = {p.serial: file.at(p.body.start, 32) for p in song if p.flags & ogg.FIRST}
    audio = [serial for serial, h in firsts.items() if h[:5] in (_OPUS, _VORBIS, _FLAC, _SPEEX)]
    if not audio:
        return []
    serial = audio[min(stream, len(audio) - 1)]
    header, pages = firsts[serial], [page for page in song if page.serial == serial]
    # Not every encoder marks its last page, so that alone shows nothing.
    following = file.at(song[-1].span.stop, 6)
    is_broken = following not in (b"", ogg.SIGNATURE + bytes([0, ogg.FIRST])) or any(
        page.follows_damage for page in song if page.span.start > pages[-1].span.start
    )
    cut = is_broken and not pages[-1].flags & ogg.LAST
    if header.startswith(_FLAC):
        # Without its pages it is a FLAC file, whose frames carry their own positions.
        bodies = [pages[0].body[_FLAC_MAPPING_BYTES:], *(page.body for page in pages[1:])]
        first = next((page for page in pages if page.granule > 0), pages[0])
        return [Part(Spliced(file, bodies), "flac", from_zero=first.follows_damage, cut=cut)]
    opening = itertools.takewhile(lambda page: page.granule <= 0, pages)
    count = max((n for n, page in enumerate(opening, 1) if page.granule == 0), default=1)
    found: list[Part] = []
    in_step = itertools.groupby(enumerate(pages[count:]), lambda each: each[1].number - each[0])
    for run in ([page for _, page in group] for _, group in in_step):
        if found and run[0].flags & ogg.LAST:
            # Padding is taken off the last page's position, which so does not say where it starts.
            found[-1] = found[-1]._replace(end=_seconds(header, run[0].granule))
        else:
            spans = [page.span for page in pages[:count] + run]
            part = Part(Spliced(file, spans), resumes=bool(found), from_zero=run[0].follows_damage)
            timed = next((n for n, page in enumerate(run) if page.granule > 0), None)
            if header.startswith(_VORBIS) and timed is not None:
                end = _seconds(header, run[timed].granule) or 0
                part = part._replace(opening=(Spliced(file, spans[: count + timed + 1]), end))
            found.append(part)
    return [part._replace(cut=cut) for part in found]


def _seconds(header: bytes, granule: int) -> float | None:
    if header.startswith(_OPUS):
        return (granule - int.from_bytes(header[10:12], "little")) / _OPUS_RATE
    rate = int.from_bytes(header[12:16], "little") if header.startswith(_VORBIS) else 0
    return granule / rate if rate else None
