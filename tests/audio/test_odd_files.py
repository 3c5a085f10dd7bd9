"""Files that are tagged, joined, damaged or mislabelled keep their audio and its time line."""

import struct

import av
import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsep.audio.decode import open_audio, probe, read, read_stretch
from jaxsep.audio.decoders import ogg
from jaxsep.audio.decoders.containers.splice import Spliced
from jaxsep.audio.decoders.ffmpeg import open_container
from jaxsep.errors import UserError
from tests.audio.helpers import encode, lag, music
from tests.helpers import noise, snr

RATE = 48000
SONG = music(2, 2 * RATE)
PAGES = {"page_duration": "100000"}
# Name: (muxer, codec, the muxer's options).
COMPRESSED = {
    "mp3": ("mp3", "libmp3lame", {}),
    "mp3-bare": ("mp3", "libmp3lame", {"write_xing": "0", "id3v2_version": "0"}),
    "mp3-in-wav": ("wav", "libmp3lame", {}),
    "aac": ("adts", "aac", {}),
    "ac3": ("ac3", "ac3", {}),
    "m4a": ("ipod", "aac", {}),
    "flac": ("flac", "flac", {}),
    "ogg-flac": ("ogg", "flac", PAGES),
    "opus": ("ogg", "libopus", PAGES),
    "mka": ("matroska", "aac", {"cluster_time_limit": "100"}),
    "ts": ("mpegts", "mp2", {}),
    "wma": ("asf", "wmav2", {}),
    "wv": ("wv", "wavpack", {}),
}
PCM = ["WAV", "RF64", "W64", "AIFF", "CAF", "AU"]
KINDS = [*COMPRESSED, "vorbis", "mp3-vbr", *PCM]
ID3V2 = b"ID3\3\0\0\0\0\x08\0" + (b"TIT2\0\0\0\2\0\0\0a" + 40 * b"\xff\xfb\x90\0").ljust(
    1024, b"\0"
)
ID3V1 = b"TAG" + 125 * b" "
APE = b"\1\0\0\0\0\0\0\0Title\0a" + b"APETAGEX" + struct.pack("<4I8x", 2000, 47, 1, 0)


@pytest.fixture(scope="module")
def media(tmp_path_factory):
    """Each kind's bytes, and the audio that they give."""
    path, made = tmp_path_factory.mktemp("media") / "a", {}
    for kind in KINDS:
        if kind in COMPRESSED:
            muxer, codec, options = COMPRESSED[kind]
            encode(path, [SONG], RATE, muxer, codec, **options)
        elif kind == "vorbis":
            # Hiss makes for many pages, and clicks for short blocks.
            rough = SONG + 0.2 * noise(*SONG.shape) + 0.5 * (np.arange(2 * RATE) % 7001 == 0)
            soundfile.write(path, rough.T, RATE, format="OGG", compression_level=0.2)
        elif kind == "mp3-vbr":
            uneven = SONG + noise(*SONG.shape) * (np.arange(2 * RATE) > 1.3 * RATE)
            soundfile.write(
                path, uneven.T, RATE, format="MP3", bitrate_mode="VARIABLE", compression_level=0.3
            )
        else:
            soundfile.write(path, SONG.T, RATE, "PCM_16", format=kind)
        made[kind] = path.read_bytes(), read(path, strict=True)[0]
    return made


@pytest.fixture
def heard(tmp_path):
    """The audio of some bytes, and all that was said of it."""

    def run(data):
        (path := tmp_path / "a").write_bytes(data)
        with open_audio(path) as reader:
            return np.concatenate(list(reader.blocks()), axis=1), " ".join(reader.warnings())

    return run


def zeroed(data, start, count=1500):
    return data[:start] + bytes(count) + data[start + count :]


@pytest.mark.parametrize("kind", KINDS)
def test_tags_before_or_after_any_format_change_nothing(media, heard, kind):
    data, expected = media[kind]
    for tagged in (2 * ID3V2 + data + ID3V1, data + ID3V2, data + APE + ID3V1):
        audio, said = heard(tagged)
        assert snr(expected, audio) > 100 and not said


@pytest.mark.parametrize("kind", ["mp3", "mp3-vbr", "flac", "ogg-flac", "opus", "vorbis"])
@pytest.mark.parametrize("between", [b"", ID3V1 + ID3V2], ids=["bare", "tagged"])
def test_joined_songs_follow_one_another_to_the_sample(media, heard, kind, between):
    data, song = media[kind]
    audio, said = heard(between.join(3 * [data]))
    assert snr(np.tile(song, 3), audio) > 100 and not said


def test_a_tag_between_bare_mp3s_is_not_taken_for_damage(media, heard):
    data, song = media["mp3-bare"]
    audio, said = heard(data + ID3V2 + data)
    assert snr(np.tile(song, 2), audio) > 100 and not said


def test_a_chain_may_change_its_rate_and_channels(media, heard, tmp_path):
    soundfile.write(second := tmp_path / "b.ogg", SONG[0, ::2], RATE // 2)
    data, first = media["vorbis"]
    audio, said = heard(data + second.read_bytes())
    assert audio.shape == (2, 2 * first.shape[1]) and not said
    assert lag(SONG, audio[:, first.shape[1] :]) == 0


@pytest.mark.parametrize("kind", [*COMPRESSED, "vorbis", "mp3-vbr"])
def test_a_damaged_spot_becomes_silence_and_nothing_after_it_shifts(media, heard, kind, tmp_path):
    data, expected = media[kind]
    # Zeros are noticed in some formats only where they take a packet's header with them.
    audio, said = heard(zeroed(data, len(data) * 2 // 5, 3300 if kind == "wma" else 1500))
    assert "is damaged" in said and "truncated" not in said
    assert audio.shape == expected.shape and probe(tmp_path / "a").frames == audio.shape[1]
    assert snr(expected[:, -RATE // 3 :], audio[:, -RATE // 3 :]) > 20
    assert (audio[:, RATE // 4 : -RATE // 4] == 0).all(axis=0).sum() > 500
    with pytest.raises(UserError, match=r"a is damaged .* leave out --strict"):
        read(tmp_path / "a", strict=True)


@pytest.mark.parametrize("kind", ["opus", "vorbis", "ogg-flac"])
def test_any_ogg_page_but_the_last_can_be_lost(media, heard, kind, tmp_path):
    data, expected = media[kind]
    (tmp_path / "whole").write_bytes(data)
    with open(tmp_path / "whole", "rb") as file:
        pages = [page for page in ogg.pages(file, 0) if page.granule > 0]
    for page in (pages[0], pages[1], pages[-3], pages[-2]):
        audio, said = heard(zeroed(data, page.end - 20, 10))
        assert audio.shape == expected.shape and "is damaged" in said
        if page is not pages[-2]:
            after = slice(page.granule + 3000, None)
            assert snr(expected[:, after], audio[:, after]) > 15


def test_vorbis_that_was_joined_while_on_air_has_no_gap(media, heard, tmp_path):
    data, song = media["vorbis"]
    (tmp_path / "whole").write_bytes(data)
    with open(tmp_path / "whole", "rb") as file:
        pages = list(ogg.pages(file, 0))
    headers = max(page.end for page in pages if page.granule == 0)
    audio, said = heard(2 * (data[:headers] + data[pages[9].end :]))
    length = audio.shape[1] // 2
    assert 0 <= song.shape[1] - pages[9].granule - length <= 2048 and not said
    assert snr(np.tile(song[:, -length:], 2), audio) > 90


@pytest.mark.parametrize("kind", ["flac", "vorbis", "mp3", "m4a"])
def test_stretches_of_a_damaged_file_are_those_of_the_whole(media, heard, kind, tmp_path):
    data, _ = media[kind]
    whole, _ = heard(zeroed(data, len(data) * 2 // 5))
    info = probe(tmp_path / "a")
    for start in range(0, 80_000, 13_000):
        part = read_stretch(tmp_path / "a", info, start, 16_000)
        assert snr(whole[:, start : start + 16_000], part) > 30


@pytest.mark.parametrize(
    ("muxer", "codec"), [("matroska", "aac"), ("mp4", "aac"), ("mpegts", "mp2"), ("flv", "aac")]
)
def test_a_gap_in_time_stamps_becomes_silence(tmp_path, heard, muxer, codec):
    whole = read(encode(tmp_path / "b", [SONG], RATE, muxer, codec))[0]
    options = {"retime": lambda time: None if 0.5 < time < 1 else time}
    if muxer == "mpegts":
        options["pes_payload_size"] = "0"
    audio, said = heard(encode(tmp_path / "b", [SONG], RATE, muxer, codec, **options).read_bytes())
    assert "has a gap" in said and not audio[:, 27_000:47_000].any()
    assert snr(whole[:, 55_000:], audio[:, 55_000:]) > 20


def test_time_stamps_that_jitter_make_no_gaps(tmp_path, heard):
    rng = np.random.default_rng(0)

    def jittered(time):
        return time + (time > 0.1) * rng.uniform(-0.009, 0.009)

    path = encode(tmp_path / "b", [SONG], RATE, "webm", "libopus", retime=jittered)
    audio, said = heard(path.read_bytes())
    assert snr(SONG, audio) > 10 and not said


@pytest.mark.parametrize(
    ("muxer", "codec"), [("matroska", "flac"), ("mov", "pcm_s16le"), ("mp4", "alac")]
)
def test_sound_that_starts_late_stays_with_its_picture(tmp_path, muxer, codec):
    path = encode(tmp_path / "a", [SONG], RATE, muxer, codec, video=True, retime=lambda t: t + 0.5)
    expected = np.pad(SONG, ((0, 0), (RATE // 2, 0)))
    assert snr(expected, read(path, strict=True)[0]) > 60
    assert probe(path).frames == expected.shape[1]
    assert snr(expected[:, 90_000:99_000], read(path, start=90_000, frames=9000)[0]) > 60


def test_a_length_that_was_inherited_is_ignored(tmp_path, heard):
    tags = {"DURATION": "00:00:04.008000000"}
    audio, said = heard(
        encode(tmp_path / "b", [SONG], RATE, "ogg", "libopus", tags=tags).read_bytes()
    )
    assert snr(SONG, audio) > 10 and not said


@pytest.mark.parametrize(("first", "last"), [(0, 9), (5, 99), (5, 9)])
def test_a_stream_copied_cut_of_flac_gives_what_it_holds(media, heard, tmp_path, first, last):
    data, whole = media["flac"]
    (tmp_path / "b").write_bytes(data)
    with av.open(str(tmp_path / "b")) as container:
        packets = [(bytes(p), p.pts, p.duration) for p in container.demux() if p.size]
    kept = packets[first:last]
    audio, said = heard(data[: data.index(packets[0][0])] + b"".join(p[0] for p in kept))
    np.testing.assert_array_equal(audio, whole[:, kept[0][1] : kept[-1][1] + kept[-1][2]])
    assert "header overstates" in said and probe(tmp_path / "a").frames == audio.shape[1]


def test_flac_and_mp3_go_on_past_a_length_that_is_too_short(media, heard):
    data, expected = media["flac"]
    np.testing.assert_array_equal(heard(data[:22] + (9000).to_bytes(4) + data[26:])[0], expected)
    data, expected = media["mp3"]
    at = data.index(b"Info") + 8
    np.testing.assert_array_equal(heard(data[:at] + (30).to_bytes(4) + data[at + 4 :])[0], expected)


def test_flac_of_many_frames_keeps_its_time_line(tmp_path):
    soundfile.write(path := tmp_path / "a.flac", np.tile(SONG[0], 3), RATE, compression_level=0)
    np.testing.assert_array_equal(read(path, strict=True)[0][0], soundfile.read(path)[0])


# Where each states the size of its samples: after which bytes, how far on, and in what form.
SIZE_FIELDS = {
    "WAV": (b"data", 4, "<I"),
    "RF64": (b"ds64", 16, "<Q"),
    "W64": (b"data", 16, "<Q"),
    "AIFF": (b"SSND", 4, ">I"),
    "CAF": (b"data", 4, ">Q"),
    "AU": (b".snd", 8, ">I"),
}


@pytest.mark.parametrize("kind", PCM)
@pytest.mark.parametrize(("change", "warning"), [(44, "overstates"), (-300_000, "more audio")])
def test_a_wrong_size_in_the_header_is_only_a_hint(media, heard, tmp_path, kind, change, warning):
    (data, expected), (name, skip, form) = media[kind], SIZE_FIELDS[kind]
    data, at = bytearray(data), data.index(name) + skip
    struct.pack_into(form, data, at, struct.unpack_from(form, data, at)[0] + change)
    audio, said = heard(data)
    np.testing.assert_array_equal(audio, expected)
    assert warning in said and probe(tmp_path / "a").frames == expected.shape[1]


@pytest.mark.parametrize(
    "tail", [bytes(5000), b"LIST" + struct.pack("<I", 5000) + 5000 * b"x"], ids=["zeros", "chunk"]
)
def test_what_follows_the_samples_is_not_always_more_of_them(media, heard, tail):
    data, expected = media["WAV"]
    audio, said = heard(data + tail)
    assert np.array_equal(audio, expected) and not said


def test_aiff_written_to_a_pipe_is_read_to_its_end(media, heard):
    data, expected = media["AIFF"]
    at = data.index(b"SSND") + 4
    audio, said = heard(data[:4] + bytes(4) + data[8:at] + bytes(4) + data[at + 4 :])
    assert np.array_equal(audio, expected) and not said


def test_a_cut_is_noticed_behind_tags_that_fill_libsndfiles_log(tmp_path, heard):
    tags = {"comment": 1500 * "x", "title": 800 * "y"}
    data = encode(tmp_path / "b", [SONG], RATE, "wav", "pcm_s16le", tags=tags).read_bytes()
    audio, said = heard(data[:100_000])
    assert "is truncated" in said and audio.shape[1] == (100_000 - data.index(b"data") - 8) // 4


def test_surround_packed_as_stereo_is_decoded_or_refused_by_name(tmp_path):
    audio = music(6, 30_000)
    packed = encode(tmp_path / "b", [audio], RATE, "spdif", "ac3").read_bytes()
    samples = np.frombuffer(packed, "<i2").reshape(-1, 2)
    soundfile.write(tmp_path / "a.wav", samples, RATE)
    decoded, _ = read(tmp_path / "a.wav")
    assert len(decoded) == 6 and snr(audio[:3, :29_000], decoded[:3, 256:29_256]) > 10
    # The sync word of a DTS CD, which no decoder looks for in FLAC.
    samples = (2**13 * noise(8192, 2)).astype(np.int16)
    samples[::1024] = 0x1FFF, -0x1800
    soundfile.write(tmp_path / "a.flac", samples, 44100)
    with pytest.raises(UserError, match=r"a\.flac holds DTS"):
        read(tmp_path / "a.flac")


@settings(max_examples=120)
@given(kind=st.sampled_from(KINDS), seed=st.integers(0, 10**6))
def test_any_damage_gives_audio_or_a_message(media, tmp_path_factory, kind, seed):
    rng, data = np.random.default_rng(seed), bytearray(media[kind][0])
    for _ in range(3):
        at, count = int(len(data) * rng.random() ** 4), int(2 ** rng.uniform(0, 11))
        data[at : at + count] = rng.bytes(count * rng.integers(2))
    (path := tmp_path_factory.getbasetemp() / "damaged").write_bytes(data)
    try:
        audio, _ = read(path, start=seed % 2 * 60_000)
    except UserError as error:
        assert str(path) in str(error)
    else:
        assert np.isfinite(audio).all()


def test_a_wma_that_leads_ffmpeg_to_seek_astray_prints_nothing(media, tmp_path, capfd):
    data = media["wma"][0]
    # The size of the data, from which the index is sought.
    at = data.index(bytes.fromhex("3626b2758e66cf11")) + 16
    (path := tmp_path / "a").write_bytes(data[:at] + struct.pack("<Q", 2**62) + data[at + 8 :])
    with open(path, "rb") as file, open_container(file) as container:
        container.seek(10**6)
    assert snr(media["wma"][1], read(path)[0][:, : media["wma"][1].shape[1]]) > 100
    assert capfd.readouterr() == ("", "")


@given(
    st.lists(st.binary(max_size=5) | st.builds(range, st.integers(0, 9), st.integers(0, 20))),
    st.integers(0, 40),
    st.integers(0, 40),
)
def test_a_spliced_file_is_its_pieces_joined(pieces, offset, count):
    data = bytes(range(20))
    joined = b"".join(bytes(piece) for piece in pieces)
    file = Spliced(Spliced(None, [data]), pieces)
    assert file.seek(offset) == offset and file.read(count) == joined[offset : offset + count]
