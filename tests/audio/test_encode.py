import base64
import re
import struct

import av
import numpy as np
import pytest
import soundfile

from jaxsep.audio.decode import read
from jaxsep.audio.encode import Writer, write
from jaxsep.audio.formats import FORMATS
from jaxsep.audio.metadata import Metadata, read_metadata
from jaxsep.errors import UserError
from tests.audio.helpers import encode, lag, music, picture
from tests.helpers import noise, snr

TAGS = {"title": "Étude 夜曲", "artist": "Someone [live]", "album": "A=B"}


@pytest.mark.parametrize(
    ("suffix", "depth", "subtype", "step"),
    [
        ("wav", None, "FLOAT", 0),
        ("WAV", 24, "PCM_24", 2**-23),
        ("wav", 16, "PCM_16", 2**-15),
        ("flac", None, "PCM_24", 2**-23),
        ("flac", 16, "PCM_16", 2**-15),
    ],
)
@pytest.mark.parametrize("shape", [(1, 1), (2, 70_001), (6, 999), (8, 99)])
def test_lossless_formats_round_to_the_nearest_step(tmp_path, suffix, depth, subtype, step, shape):
    write(path := tmp_path / f"a.{suffix}", audio := noise(*shape), 37_000, bit_depth=depth)
    stored, rate = soundfile.read(path, always_2d=True)
    assert (rate, soundfile.info(path).subtype, stored.T.shape) == (37_000, subtype, shape)
    assert np.abs(stored.T - audio).max() <= step / 2


@pytest.mark.parametrize("suffix", ["mp3", "m4a"])
@pytest.mark.parametrize(("rate", "channels"), [(44100, 2), (22050, 1), (8000, 2)])
@pytest.mark.parametrize("samples", [11_520, 11_521, 11_566, 11_567, 12_289])
def test_lossy_formats_keep_length_and_alignment(tmp_path, suffix, rate, channels, samples):
    write(path := tmp_path / f"a.{suffix}", audio := music(channels, samples), rate)
    # MP3 is read back by another decoder, libsndfile's.
    stored = soundfile.read(path, always_2d=True)[0].T if suffix == "mp3" else read(path)[0]
    assert stored.shape == audio.shape == read(path)[0].shape
    assert lag(audio, stored) == 0
    assert snr(audio, stored) > 15


@pytest.mark.parametrize(("suffix", "channels"), [("wav", 12), *(("m4a", n) for n in range(3, 7))])
def test_many_channels_keep_their_places(tmp_path, suffix, channels):
    audio = 0.2 * np.sin(np.arange(9000) * (0.003 + 0.001 * np.arange(channels)[:, None]))
    write(path := tmp_path / f"a.{suffix}", audio, 48000)
    assert snr(audio, read(path)[0]) > 15


def test_float_keeps_peaks_and_others_warn_rather_than_rescale_or_wrap(tmp_path, caplog):
    audio = np.array([[2.0, -2.0, 0.5, 1.0]])
    write(tmp_path / "float.wav", audio, 8000)
    write(tmp_path / "full.wav", audio.clip(-1, 1), 8000, bit_depth=16)
    np.testing.assert_array_equal(soundfile.read(tmp_path / "float.wav")[0], audio[0])
    assert not caplog.text
    write(tmp_path / "over.flac", audio, 8000)
    assert "over.flac clips: it peaks 6.02 dB" in caplog.text
    np.testing.assert_allclose(soundfile.read(tmp_path / "over.flac")[0], [1, -1, 0.5, 1], 1e-6)


@pytest.mark.parametrize(
    ("name", "channels", "rate", "depth", "message"),
    [
        ("a.mp3", 2, 96000, None, "rate of 96000 Hz"),
        ("a.mp3", 6, 44100, None, "cannot hold 6 channels"),
        ("a.mp3", 2, 44100, 16, "Leave the bit depth out"),
        ("a.flac", 2, 44100, 32, "Choose 24 or 16"),
        ("a.flak", 2, 44100, None, "Did you mean 'flac'"),
    ],
)
def test_what_a_format_cannot_hold_is_refused(tmp_path, name, channels, rate, depth, message):
    with pytest.raises(UserError, match=message):
        write(tmp_path / name, noise(channels, 100), rate, bit_depth=depth)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_wav_turns_into_rf64_past_4_gb(tmp_path):
    path, block = tmp_path / "long.wav", noise(1 << 20, 2).T
    try:
        with Writer(path, 44100, 2) as writer:
            for _ in range(513):
                writer.write(block)
        assert (soundfile.info(path).format, soundfile.info(path).frames) == ("RF64", 513 << 20)
        np.testing.assert_array_equal(read(path, start=512 << 20)[0], block)
    finally:
        path.unlink()


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize(
    ("muxer", "codec", "image"),
    [
        ("mp3", "libmp3lame", "jpeg"),
        ("flac", "flac", "png"),
        ("mp4", "aac", "jpeg"),
        ("ogg", "libopus", None),
        ("wav", "pcm_s16le", None),
    ],
)
def test_tags_and_cover_are_carried_over(tmp_path, muxer, codec, image, suffix):
    audio, cover = music(2, 5000), image and picture(image)
    tags = TAGS | {"REPLAYGAIN_TRACK_GAIN": "-9 dB"}
    source = encode(tmp_path / "in", [audio], 48000, muxer, codec, tags=tags, cover=cover)
    with Writer(path := tmp_path / f"a.{suffix}", 48000, 2, metadata=read_metadata(source)) as out:
        out.write(audio)
    with av.open(str(path)) as container:
        stored = container.metadata | container.streams.audio[0].metadata
    assert TAGS.items() <= stored.items() and "-9 dB" not in stored.values()
    assert read(path)[0].shape == audio.shape
    if cover:
        found = read_metadata(path).cover
        assert (found and found.image) == (None if suffix == "wav" else cover)


def test_tags_in_a_legacy_encoding_are_read(tmp_path):
    path = encode(tmp_path / "a", [music(1, 500)], 8000, "wav", "pcm_s16le", tags={"title": "Cafe"})
    path.write_bytes(path.read_bytes().replace(b"Cafe", "Café".encode("cp1252")))
    assert read_metadata(path).tags == {"title": "Café"}


def test_cover_comes_out_of_an_ogg_comment(tmp_path):
    image = picture()
    block = struct.pack(">II9s6I", 3, 9, b"image/png", 0, 16, 16, 24, 0, len(image)) + image
    tags = TAGS | {"METADATA_BLOCK_PICTURE": base64.b64encode(block).decode()}
    path = encode(tmp_path / "a.opus", [music(2, 5000)], 48000, "ogg", "libopus", tags=tags)
    assert (read_metadata(path).tags, read_metadata(path).cover.image) == (TAGS, image)


@pytest.mark.parametrize("suffix", ["wav", "flac"])
def test_loudspeaker_positions_are_kept(tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    with Writer(path, 8000, 3, metadata=Metadata(layout="2.1")) as writer:
        writer.write(noise(3, 5000))
    assert read_metadata(path).layout == "2.1"


DJ_TAGS = {"BPM": "120", "INITIALKEY": "Am", "LYRICS": "la\nlé", "comment": "c", "ISRC": "GB123"}
ID3_FIELDS = [
    rb"TBPM.{6}\x03120",
    rb"TKEY.{6}\x03Am",
    rb"USLT.{6}\x03eng\0la\nl\xc3\xa9",
    rb"COMM.{6}\x03eng\0c",
    rb"TSRC.{6}\x03GB123",
]
COMMENTS = [rb"\0BPM=120", rb"\0INITIALKEY=Am", rb"\0LYRICS=la", rb"\0COMMENT=c", rb"\0ISRC=GB123"]
OWN_FIELDS = {
    "mp3": ID3_FIELDS,
    "wav": [*ID3_FIELDS, rb"ICMT.{4}c\0", rb"id3 .{4}ID3"],
    "flac": COMMENTS,
    "opus": COMMENTS,
    "m4a": [
        rb"tmpo.{4}data.{8}\0\x78",
        rb"com.apple.iTunes.{4}name.{4}initialkey.{4}data.{8}Am",
        rb"\xa9lyr.{4}data.{8}la",
        rb"\xa9cmt.{4}data.{8}c",
        rb"com.apple.iTunes.{4}name.{4}ISRC.{4}data.{8}GB123",
    ],
}


def copied(source, path, **keywords):
    with Writer(path, 48000, 2, metadata=read_metadata(source), **keywords) as out:
        out.write(music(2, 5000))
    return path


@pytest.mark.parametrize("first", FORMATS)
def test_tempo_key_lyrics_comment_and_isrc_go_from_and_to_each_formats_own_fields(tmp_path, first):
    source = encode(tmp_path / "in", [music(2, 5000)], 48000, "flac", "flac", tags=DJ_TAGS)
    source = copied(source, tmp_path / f"first.{first}")
    for suffix, fields in OWN_FIELDS.items():
        data = copied(source, path := tmp_path / f"a.{suffix}").read_bytes()
        assert [field for field in fields if not re.search(field, data, re.DOTALL)] == []
        assert b"TXXX" not in data
        assert snr(music(2, 5000), read(path, strict=True)[0]) > 10


def test_an_id3_tag_before_any_format_gives_its_tags(tmp_path):
    mp3 = encode(tmp_path / "a", [music(2, 5000)], 48000, "mp3", "libmp3lame", tags=TAGS)
    tag = mp3.read_bytes().partition(b"\xff\xfb")[0]
    path = encode(tmp_path / "b", [music(2, 5000)], 48000, "wv", "wavpack", tags={"BPM": "90"})
    path.write_bytes(tag + path.read_bytes() + b"TAG" + bytes(124) + b"\xff")
    assert read_metadata(path).tags == TAGS | {"bpm": "90"}


@pytest.mark.parametrize(
    ("suffix", "rate", "channels", "asked", "expected"),
    [
        ("mp3", 44100, 2, 128, 128),
        ("mp3", 22050, 2, 320, 160),
        ("mp3", 8000, 1, 320, 64),
        ("m4a", 44100, 2, 96, 96),
        ("opus", 48000, 2, 64, 64),
        ("opus", 48000, 1, 500, 256),
    ],
)
def test_bit_rate_is_the_one_asked_for_or_the_nearest(
    tmp_path, suffix, rate, channels, asked, expected
):
    with Writer(path := tmp_path / f"a.{suffix}", rate, channels, bitrate=asked) as writer:
        writer.write(noise(channels, 3 * rate))
    assert FORMATS[suffix].bit_rate(asked, rate, channels) == expected
    assert path.stat().st_size * 8 / 3000 == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("channels", range(1, 9))
def test_opus_keeps_length_alignment_and_channels(tmp_path, channels):
    audio = 0.2 * np.sin(np.arange(9001) * (0.005 + 0.001 * np.arange(channels)[:, None]))
    write(path := tmp_path / "a.opus", audio, 48000)
    assert snr(audio, read(path, strict=True)[0]) > 10
    assert soundfile.info(path).frames == 9001
