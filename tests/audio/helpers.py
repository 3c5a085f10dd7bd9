"""Test media, made with the libraries directly rather than with the code under test."""

import io

import av
import numpy as np
import scipy.signal

from tests.helpers import noise


def music(channels, samples, seed=0):
    """Noise with no treble, which lossy codecs keep, faded so that resampling keeps it too."""
    dull = scipy.signal.lfilter(*scipy.signal.butter(8, 0.1), noise(channels, samples, seed=seed))
    return (2 * dull * scipy.signal.windows.tukey(samples, 0.1)).astype(np.float32)


def lag(expected, actual):
    """How many samples late `actual` is, by cross-correlation of the first channels."""
    lags = scipy.signal.correlation_lags(actual.shape[1], expected.shape[1])
    return lags[np.argmax(scipy.signal.correlate(actual[0], expected[0]))]


def picture(kind="png"):
    from PIL import Image

    file = io.BytesIO()
    Image.new("RGB", (16, 16), "teal").save(file, kind)
    return file.getvalue()


def encode(
    path,
    streams,
    rate,
    muxer,
    codec,
    *,
    video=False,
    tags=None,
    cover=None,
    retime=None,
    default=None,
    **options,
):
    """Writes each (channels, samples) of `streams` as an audio stream.

    `retime` maps each packet's time in seconds to a new one, or to None to leave it out.
    """
    layout = {1: "mono", 2: "stereo", 6: "5.1"}[len(streams[0])]
    if muxer in ("mp4", "ipod", "mov"):
        options["movie_timescale"] = str(rate)
    with av.open(str(path), "w", muxer, container_options=options) as container:
        film = container.add_stream("mpeg4", 5, width=32, height=32) if video else None
        outputs = [container.add_stream(codec, rate, layout=layout) for _ in streams]
        for number, output in enumerate(outputs):
            if codec == "wmav2":
                output.bit_rate = 128_000
            if number == default:
                output.disposition = av.stream.Disposition.default
        (outputs[0] if muxer == "ogg" else container).metadata.update(tags or {})
        if cover:
            _add_cover(container, cover)
        if film:
            # The picture outlasts the sound, as it may in a real film.
            black = av.VideoFrame.from_ndarray(np.zeros((32, 32, 3), np.uint8))
            for number in range(5 * streams[0].shape[1] // rate + 10):
                black.pts = number
                container.mux(film.encode(black))
            container.mux(film.encode(None))
        for output, audio in zip(outputs, streams, strict=True):
            frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(audio), "fltp", layout)
            frame.sample_rate, frame.pts = rate, 0
            for packet in output.encode(frame) + output.encode(None):
                if retime and packet.pts is not None:
                    if (time := retime(packet.pts * packet.time_base)) is None:
                        continue
                    packet.pts = packet.dts = round(time / packet.time_base)
                container.mux(packet)
    return path


def _add_cover(container, image):
    codec, pixels = ("png", "rgb24") if image.startswith(b"\x89PNG") else ("mjpeg", "yuvj420p")
    stream = container.add_stream(codec, width=16, height=16, pix_fmt=pixels)
    stream.disposition = av.stream.Disposition.attached_pic
    packet = av.Packet(image)
    packet.stream, packet.pts = stream, 0
    container.mux(packet)
