"""What a file says about its audio, to be carried over to its stems."""

import contextlib
import dataclasses
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import av

from jaxsep.audio.decode import FilePath, open_nameless
from jaxsep.audio.decoders.containers.headers import Chunk, boxes, chunks
from jaxsep.audio.decoders.containers.splice import (
    ID3V1_BYTES,
    Spliced,
    after_id3,
    id3_bytes,
    whole,
)
from jaxsep.audio.decoders.ffmpeg import chosen_stream, open_container
from jaxsep.audio.decoders.source import Unreadable
from jaxsep.audio.decoders.track import FAILURES

# These describe the encoding or the loudness of the mixture, and would be false of a stem.
_NOT_OF_A_STEM = re.compile(
    r"encoder|major_brand|minor_version|compatible_brands|handler_name|vendor_id|duration|tlen"
    r"|itunsmpb|itunnorm|replaygain_.*|r128_.*|id3v2_priv.*|waveformatextensible_channel_mask",
    re.IGNORECASE,
)
# One name for each field that ID3, Vorbis comments, APE, MP4 and ASF all name differently.
FIELDS = {
    "bpm": r"t?bpm?|tmpo|tempo|wm/beatsperminute",
    "initialkey": r"t?key|tke|(wm/)?initial[ _]?key",
    "lyrics": r"(wm/|unsynced ?)?lyrics(-.*)?|uslt",
    "comment": r"comments?(-[a-z]{3})?",
    "isrc": r"(wm/)?isrc|tsrc|trc",
    "time_reference": r"time_reference",
}
ITEM_LIST = (b"moov", b"udta", b"meta", b"ilst")
"""The boxes, each within the last, that hold an MP4 file's tags."""
# FFmpeg reads an ID3 tag in full only before MP3 frames. These are silent ones.
_SOME_MP3 = 3 * b"\xff\xfb\x10\xc0".ljust(104, b"\0")


class Cover(NamedTuple):
    image: bytes
    codec: str
    width: int
    height: int


@dataclasses.dataclass(frozen=True)
class Metadata:
    tags: Mapping[str, str] = dataclasses.field(default_factory=dict)
    cover: Cover | None = None
    layout: str | None = None
    """FFmpeg's name for the loudspeaker positions, such as "5.1(side)"."""

    def moved(self, frames: int, ratio: float) -> "Metadata":
        """For the audio from `frames` on, at `ratio` times the rate. The time reference follows."""
        if not (reference := self.tags.get("time_reference", "")).isdecimal():
            return self
        tags = {**self.tags, "time_reference": str(round((int(reference) + frames) * ratio))}
        return dataclasses.replace(self, tags=tags)


def read_metadata(path: FilePath, stream: int | None = None) -> Metadata:
    """Whatever can be read: a file's audio is usable without it."""
    found: list[Metadata] = []
    with contextlib.suppress(OSError), open_nameless(path) as file:
        view = whole(file)
        inner = after_id3(view)
        found += filter(
            None, (_read(Spliced(view, [tag, _SOME_MP3]), 0, "mp3") for tag in _id3_tags(view))
        )
        own = _read(inner, stream) or Metadata()
        # FFmpeg does not see an APE tag behind an ID3v1 tag.
        if inner.at(inner.size - ID3V1_BYTES, 3) == b"TAG":
            found += filter(None, [_read(inner.part(0, inner.size - ID3V1_BYTES), stream)])
        # ID3v2 says more than RIFF INFO or ID3v1, but is a stranger to FLAC and Ogg.
        found.insert(0 if inner.at(0, 4) in (b"fLaC", b"OggS") else len(found), own)
        found.append(Metadata(_mp4_tempo(inner)))
        tags: dict[str, tuple[str, str]] = {}
        for name, value in (tag for each in found for tag in each.tags.items()):
            tags.setdefault(name.lower(), (name, value))
        cover = next((each.cover for each in found if each.cover), None)
        return Metadata(dict(tags.values()), cover, own.layout)
    return Metadata()


def nested_boxes(file: Spliced, names: Sequence[bytes]) -> list[Chunk]:
    """The MP4 boxes of these names, each within the last, as far as they are found."""
    found, start, stop = [], 0, file.size
    for name in names:
        if not (
            box := next((each for each in boxes(file, start, stop) if each.name == name), None)
        ):
            break
        found.append(box)
        # A version and flags come before the boxes in `meta`.
        start, stop = box.start + 4 * (name == b"meta"), box.stop
    return found


def _read(file: Spliced, stream: int | None, kind: str | None = None) -> Metadata | None:
    try:
        with open_container(file, kind) as container:
            audio = container.streams.audio[chosen_stream(container, stream)]
            # Ogg keeps tags with the stream. Elsewhere a stream's tags are technical.
            tags = audio.metadata if container.format.name == "ogg" else container.metadata
            kept = {_name(k): _text(v) for k, v in tags.items() if not _NOT_OF_A_STEM.fullmatch(k)}
            layout = audio.codec_context.layout.name if audio.codec_context else "channels"
            return Metadata(kept, _cover(container), None if "channels" in layout else layout)
    except (Unreadable, *FAILURES):
        return None


def _id3_tags(file: Spliced) -> Iterator[range]:
    """The ID3v2 tag before a file, and one in a chunk of it."""
    inner = after_id3(file)
    skipped = file.size - inner.size
    for start in (0, *(skipped + c.start for c in chunks(inner) if c.name.lower() == b"id3 ")):
        if size := id3_bytes(file.at(start, 10)):
            yield range(start, min(start + size, file.size))


def _mp4_tempo(file: Spliced) -> dict[str, str]:
    """FFmpeg writes this box, but does not read it."""
    names = (*ITEM_LIST, b"tmpo", b"data")
    if len(path := nested_boxes(file, names)) < len(names):
        return {}
    tempo = int.from_bytes(file.at(path[-1].start + 8, min(path[-1].stop - path[-1].start - 8, 4)))
    return {"bpm": str(tempo)} if tempo else {}


def _name(tag: str) -> str:
    matching = (name for name, others in FIELDS.items() if re.fullmatch(others, tag, re.IGNORECASE))
    return next(matching, _text(tag))


def _text(tag: str) -> str:
    """A tag that is not UTF-8 is taken for Windows' Western encoding, as in old WAV files."""
    try:
        tag.encode()
    except UnicodeEncodeError:
        return tag.encode(errors="surrogateescape").decode("cp1252", errors="replace")
    return tag


def _cover(container: Any) -> Cover | None:
    """The first picture that is a JPEG or a PNG, the kinds that all formats take."""
    for stream in container.streams.video:
        codec = stream.codec_context
        attached = stream.disposition & av.stream.Disposition.attached_pic
        if attached and codec and codec.name in ("mjpeg", "png") and codec.width:
            return Cover(
                bytes(next(container.demux(stream))), codec.name, codec.width, codec.height
            )
    return None
