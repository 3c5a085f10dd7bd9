"""Putting tags into each format's own fields, where FFmpeg's muxers do not.

Tags come under FFmpeg's generic names, and `bpm`, `initialkey`, `lyrics`, `comment` and `isrc`.
"""

import base64
import contextlib
import io
import re
import struct
from collections.abc import Mapping
from typing import BinaryIO

from jaxsep.audio.decoders import ogg
from jaxsep.audio.decoders.containers.headers import boxes
from jaxsep.audio.decoders.containers.splice import whole
from jaxsep.audio.metadata import FIELDS, ITEM_LIST, Cover, Metadata, nested_boxes

_ID3_FRAMES = {
    **{"title": "TIT2", "artist": "TPE1", "album": "TALB", "album_artist": "TPE2"},
    **{"track": "TRCK", "disc": "TPOS", "date": "TDRC", "genre": "TCON", "composer": "TCOM"},
    **{"performer": "TPE3", "publisher": "TPUB", "copyright": "TCOP", "language": "TLAN"},
    **{"grouping": "TIT1", "compilation": "TCMP", "encoded_by": "TENC", "creation_time": "TDEN"},
    **{"album-sort": "TSOA", "artist-sort": "TSOP", "title-sort": "TSOT"},
    **{"bpm": "TBPM", "initialkey": "TKEY", "isrc": "TSRC", "comment": "COMM", "lyrics": "USLT"},
}
_UTF_8, _FRONT_COVER = b"\x03", 3
_IN_RIFF_INFO = ("title", "artist", "album", "track", "date", "genre", "comment", "copyright")
_IN_BEXT = (
    "time_reference",
    "originator",
    "originator_reference",
    "origination_date",
    "origination_time",
    "umid",
    "coding_history",
)
_FREE_FORM = {"initialkey": "initialkey", "isrc": "ISRC", "time_reference": "time_reference"}
# FFmpeg would rename COMMENT to DESCRIPTION, which many players do not show.
_COMMENT, _COMMENT_STAND_IN = "COMMENT", "COMMEN_"


def for_muxer(form: str, metadata: Metadata) -> tuple[dict[str, str], dict[str, str]]:
    """The tags to give FFmpeg's muxer for this format, and the options that it needs for them."""
    tags = dict(metadata.tags)
    if form == "mp3":
        return {}, {"id3v2_version": "0"}
    if form == "wav":
        # In RIFF INFO, ISRC stands for the source, and not for the recording's code.
        tags.pop("isrc", None)
        return tags, {"write_bext": "1"} if "time_reference" in tags else {}
    if form == "m4a":
        if tempo := _whole_tempo(tags):
            tags["tmpo"] = tempo
        return tags, {}
    comment = {_COMMENT_STAND_IN: tags.pop("comment")} if "comment" in tags else {}
    tags = comment | {
        name.upper() if name in FIELDS else name: value for name, value in tags.items()
    }
    if form == "opus" and metadata.cover:
        tags["METADATA_BLOCK_PICTURE"] = _picture_block(metadata.cover)
    return tags, {}


def opening(form: str, metadata: Metadata) -> bytes:
    """What goes before the muxer's output."""
    return _id3(metadata.tags, metadata.cover) if form == "mp3" else b""


def finish(form: str, metadata: Metadata, file: BinaryIO) -> None:
    """Adds what the muxer has left out of `file`, which is open to read and write."""
    tags = metadata.tags
    if form == "wav" and any(name.lower() not in _IN_RIFF_INFO + _IN_BEXT for name in tags):
        _append_chunk(file, b"id3 ", _id3({k: v for k, v in tags.items() if k not in _IN_BEXT}))
    elif form == "m4a" and (names := [name for name in _FREE_FORM if name in tags]):
        _append_items(file, b"".join(_free_form(_FREE_FORM[name], tags[name]) for name in names))
    elif form in ("flac", "opus") and "comment" in tags:
        _restore_comment(file)


def _whole_tempo(tags: Mapping[str, str]) -> str | None:
    """ID3 and MP4 have room only for a whole number."""
    match = re.match(r"\s*(\d{1,4}(?:\.\d+)?)", tags.get("bpm", "").replace(",", "."))
    return match and str(round(float(match[1])))


def _id3(tags: Mapping[str, str], cover: Cover | None = None) -> bytes:
    """An ID3v2.4 tag, or nothing if it would be empty."""
    frames = []
    for name, value in tags.items():
        is_frame = re.fullmatch(r"T(?!XXX)[A-Z]{2}[A-Z\d]", name) and name not in ("TYPE", "TIME")
        frame = _ID3_FRAMES.get(name.lower(), name if is_frame else "TXXX")
        text = (_whole_tempo(tags) or value) if frame == "TBPM" else value
        # Comments and lyrics have a language and a description. Players look for English and none.
        label = {"TXXX": f"{name}\0", "COMM": "eng\0", "USLT": "eng\0"}.get(frame, "")
        frames.append((frame, _UTF_8 + (label + text).encode()))
    if cover:
        frames.append(("APIC", b"%b%b\0%c\0%b" % (_UTF_8, _mime(cover), _FRONT_COVER, cover.image)))
    body = b"".join(name.encode() + _size(data) + bytes(2) + data for name, data in frames)
    return body and b"ID3\x04\0\0" + _size(body) + body


def _size(data: bytes) -> bytes:
    return bytes(len(data) >> shift & 0x7F for shift in (21, 14, 7, 0))


def _mime(cover: Cover) -> bytes:
    return b"image/png" if cover.codec == "png" else b"image/jpeg"


def _picture_block(cover: Cover) -> str:
    """FLAC's picture block, which Ogg keeps in a comment."""
    mime, sizes = _mime(cover), (0, cover.width, cover.height, 24, 0, len(cover.image))
    header = struct.pack(f">II{len(mime)}s6I", _FRONT_COVER, len(mime), mime, *sizes)
    return base64.b64encode(header + cover.image).decode()


def _append_chunk(file: BinaryIO, name: bytes, data: bytes) -> None:
    file.seek(0)
    offset, form = (20, "<Q") if file.read(4) == b"RF64" else (4, "<I")
    end = file.seek(0, io.SEEK_END)
    chunk = bytes(end % 2) + name + struct.pack("<I", len(data)) + data + bytes(len(data) % 2)
    # A file just short of 4 GB has no room for it.
    with contextlib.suppress(struct.error):
        size = struct.pack(form, end + len(chunk) - 8)
        file.write(chunk)
        file.seek(offset)
        file.write(size)


def _box(name: bytes, *contents: bytes) -> bytes:
    return (8 + sum(map(len, contents))).to_bytes(4) + name + b"".join(contents)


def _free_form(name: str, text: str) -> bytes:
    return _box(
        b"----",
        _box(b"mean", bytes(4), b"com.apple.iTunes"),
        _box(b"name", bytes(4), name.encode()),
        _box(b"data", struct.pack(">II", 1, 0), text.encode()),
    )


def _append_items(file: BinaryIO, items: bytes) -> None:
    """The muxer puts `moov` last, so growing it moves no audio."""
    view = whole(file)
    path = nested_boxes(view, ITEM_LIST)
    assert len(path) == len(ITEM_LIST) and list(boxes(view, 0, view.size))[-1] == path[0]
    following = view.at(path[-1].stop, view.size)
    file.seek(path[-1].stop)
    file.write(items + following)
    for box in path:
        file.seek(box.start - 8)
        file.write((box.stop - box.start + 8 + len(items)).to_bytes(4))


def _restore_comment(file: BinaryIO) -> None:
    view = whole(file)
    at = next(view.search(re.compile(f"{_COMMENT_STAND_IN}=".encode())))
    file.seek(at)
    file.write(_COMMENT.encode())
    if page := next((page for page in ogg.pages(file, 0) if page.end > at), None):
        file.seek(page.offset)
        file.write(page.header_with_checksum)
