"""A stretch of Ogg Vorbis through FFmpeg's decoder, which is about twice as fast as libsndfile's.

FFmpeg's own seeking misses the exact sample, so the pages are found here. Each page states the
position at which its audio ends, and every whole page decoded is checked against that.
"""

import functools
import itertools
import threading
from collections.abc import Iterable, Iterator
from typing import BinaryIO

import av
import numpy as np

from jaxsep.audio.decoders import ogg
from jaxsep.audio.decoders.source import AudioInfo

_HEADER_PACKETS = 3
_IDENTITY_START, _IDENTITY_BYTES = b"\x01vorbis", 30
# FFmpeg's decoders read a little way beyond a packet, and expect zeros there.
_PADDING = bytes(64)


def read_stretch(file: BinaryIO, info: AudioInfo, start: int, frames: int) -> np.ndarray | None:
    """Exactly these frames as (channels, samples), or None if they are better read another way.

    That is so for the first page of audio, surround sound, other codecs, and anything amiss.
    """
    if info.channels > 2 or (decoder := _decoder(file)) is None:
        return None
    # The pages of a recorded broadcast, or of songs joined end to end, count from elsewhere.
    if ogg.last_granule(file)[0] != info.frames:
        return None
    before = ogg.page_before(file, start)
    if before is None or before.granule <= 0:
        return None
    audio = np.empty((info.channels, frames), np.float32)
    position, stop = before.granule, start + frames
    try:
        for page, decoded in _decoded(decoder, ogg.pages(file, before.offset), stop - position):
            end = position + decoded.samples
            fits = end == page.granule or min(end, page.granule) >= stop
            if not fits or decoded.layout.nb_channels != info.channels:
                return None
            wanted = audio[:, max(position - start, 0) : max(end - start, 0)]
            for channel, plane in zip(wanted, decoded.planes, strict=True):
                samples = np.frombuffer(memoryview(plane), np.float32, decoded.samples)
                channel[:] = samples[max(start - position, 0) :][: len(channel)]
            if end >= stop:
                return audio if np.isfinite(audio).all() else None
            position = end
    except av.FFmpegError:
        pass
    return None


def _decoder(file: BinaryIO) -> av.AudioCodecContext | None:
    packets = (packet for _, ended in ogg.packets(ogg.pages(file, 0)) for packet in ended)
    headers = list(itertools.islice(packets, _HEADER_PACKETS))
    if len(headers) < _HEADER_PACKETS or not headers[0].startswith(_IDENTITY_START):
        return None
    # FFmpeg takes the sizes of two headers, then all three. It has no use for the second, the tags.
    sizes = bytes([_HEADER_PACKETS - 1, _IDENTITY_BYTES, 0])
    return _kept_decoder(sizes + headers[0][:_IDENTITY_BYTES] + headers[2], threading.get_ident())


@functools.lru_cache(maxsize=16)
def _kept_decoder(headers: bytes, thread: int) -> av.AudioCodecContext:
    """Files encoded with the same settings have the same headers. Threads cannot share it."""
    decoder = av.CodecContext.create("vorbis", "r")
    assert isinstance(decoder, av.AudioCodecContext)
    decoder.extradata = headers
    return decoder


def _decoded(
    decoder: av.AudioCodecContext, pages: Iterable[ogg.Page], enough: int
) -> Iterator[tuple[ogg.Page, av.AudioFrame]]:
    """The audio of each page after the first, whose last packet overlaps what follows it.

    A page is cut short once there are `enough` frames in all.
    """
    decoder.open(strict=False)
    decoder.flush_buffers()
    gathered = av.AudioFifo()
    frames: list[av.AudioFrame] = []
    last = before_last = None
    for number, (page, packets) in enumerate(ogg.packets(pages)):
        for packet in packets if number else packets[-1:]:
            # Audio depends on two packets only, and silence is one packet over and over.
            if not packet == last == before_last:
                frames = decoder.decode(av.Packet(memoryview(packet + _PADDING)[: len(packet)]))
            before_last, last = last, packet
            for frame in frames if number else ():
                gathered.write(frame)
            if gathered.samples_written >= enough:
                break
        if audio := gathered.read():
            yield page, audio
