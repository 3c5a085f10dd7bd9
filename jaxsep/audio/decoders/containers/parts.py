"""Splitting a file that FFmpeg would misread as a whole into parts that it reads rightly."""

import itertools
import re

from jaxsep.audio.decoders.containers import chains, mpeg
from jaxsep.audio.decoders.containers.headers import chunks
from jaxsep.audio.decoders.containers.splice import Spliced, before_tags
from jaxsep.audio.decoders.source import Part

# The signature, then the header of the STREAMINFO block.
_FLAC_START = re.compile(rb"fLaC[\x00\x80]\x00\x00\x22")
_WAVPACK_BLOCK = re.compile(rb"wvpk...\0[\x02-\x10]\x04", re.DOTALL)


def split(file: Spliced, kind: str, codec: str, stream: int) -> list[Part]:
    """The parts of the `stream`-th audio stream, in order. The names are FFmpeg's."""
    found: list[Part] = []
    if kind in ("mp3", "aac"):
        found = mpeg.parts(file)
    elif kind == "wav" and codec in ("mp2", "mp3"):
        data = (
            file.part(c.start, min(c.stop, file.size)) for c in chunks(file) if c.name == b"data"
        )
        found = [part._replace(kind="mp3") for part in mpeg.parts(next(data, file))]
    elif kind == "ogg":
        found = chains.parts(file, stream)
    elif kind == "flac":
        found = _flac(file)
    elif kind == "wv":
        found = _wavpack(file)
    return found or [Part(file)]


def _flac(file: Spliced) -> list[Part]:
    """One for each of the files that were joined."""
    edges = [0, *file.search(_FLAC_START, 1), file.size]
    joined = itertools.pairwise(edges) if len(edges) > 2 else ()
    return [Part(before_tags(file.part(start, stop))) for start, stop in joined]


def _wavpack(file: Spliced) -> list[Part]:
    """Only the blocks, since FFmpeg stops at the first bytes that are not one."""
    blocks: list[range] = []
    for start in file.search(_WAVPACK_BLOCK):
        if not blocks or start >= blocks[-1].stop:
            size = 8 + int.from_bytes(file.at(start + 4, 4), "little")
            blocks.append(range(start, min(start + size, file.size)))
    return [Part(Spliced(file, blocks))] if 0 < sum(map(len, blocks)) < file.size else []
