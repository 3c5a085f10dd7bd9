import struct

import av
import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsep.audio.decode import open_audio, probe, read
from jaxsep.errors import UserError
from tests.audio.helpers import encode, lag, music
from tests.helpers import noise, snr

RATE = 48000
SONG = music(2, 100_001)

# Name: (libsndfile's format, its subtype, the least dB).
BY_SNDFILE = {
    "wav-8": ("WAV", "PCM_U8", 15),
    "wav-16": ("WAV", "PCM_16", 60),
    "wav-24": ("WAVEX", "PCM_24", 110),
    "wav-32": ("WAV", "PCM_32", 140),
    "wav-float": ("WAV", "FLOAT", 200),
    "wav-double": ("WAV", "DOUBLE", 200),
    "rf64": ("RF64", "FLOAT", 200),
    "w64": ("W64", "PCM_16", 60),
    "flac": ("FLAC", "PCM_24", 110),
    "aiff": ("AIFF", "PCM_16", 60),
    "vorbis": ("OGG", "VORBIS", 10),
    "lame": ("MP3", "MPEG_LAYER_III", 10),
}
# Name: (muxer, codec, with a picture).
BY_FFMPEG = {
    "mp3": ("mp3", "libmp3lame", False),
    "opus": ("ogg", "libopus", False),
    "aac": ("ipod", "aac", False),
    "alac": ("ipod", "alac", False),
    "mp4-video": ("mp4", "aac", True),
    "mkv-video": ("matroska", "libopus", True),
}
KINDS = [*BY_SNDFILE, *BY_FFMPEG]


@pytest.fixture(scope="module")
def media(tmp_path_factory):
    """Every kind, each under an extension that belongs to another."""
    folder = tmp_path_factory.mktemp("media")
    paths = {kind: folder / f"{kind}.{'raw' if 'wav' in kind else 'wav'}" for kind in KINDS}
    for kind, (form, subtype, _) in BY_SNDFILE.items():
        soundfile.write(paths[kind], SONG.T, RATE, subtype, format=form)
    for kind, (muxer, codec, video) in BY_FFMPEG.items():
        encode(paths[kind], [SONG], RATE, muxer, codec, video=video)
    return paths


@pytest.mark.parametrize("kind", KINDS)
def test_format_is_told_by_content_and_comes_back_aligned_and_exactly_as_long(media, kind):
    audio, rate = read(media[kind])
    assert (audio.shape, audio.dtype, rate) == (SONG.shape, np.float32, RATE)
    assert probe(media[kind]) == (RATE, *SONG.shape)
    assert lag(SONG, audio) == 0
    assert snr(SONG, audio) > (BY_SNDFILE[kind][2] if kind in BY_SNDFILE else 10)


@pytest.mark.parametrize("kind", ["wav-16", "flac", "vorbis", *BY_FFMPEG])
def test_a_part_equals_that_slice_of_the_whole(media, kind):
    whole, _ = read(media[kind])
    for start in (1, 50_000, 77_777, 94_000, 99_500):
        part, _ = read(media[kind], start=start, frames=900)
        assert snr(whole[:, start : start + 900], part) > 40
    assert read(media[kind], start=500_000)[0].shape == (2, 0)


@pytest.mark.parametrize("kind", KINDS)
def test_truncated_file_is_read_as_far_as_it_goes_unless_strict(media, kind, tmp_path, caplog):
    data = media[kind].read_bytes()
    (path := tmp_path / "cut").write_bytes(data[: len(data) * 3 // 4])
    with pytest.raises(UserError, match=r"cut is .*truncated"):
        read(path, strict=True)
    if kind in ("aac", "alac", "mp4-video"):
        return  # The index was at the end, so no player plays these.
    audio, whole = read(path)[0], read(media[kind])[0]
    assert "cut is truncated" in caplog.text
    assert 0.3 < audio.shape[1] / whole.shape[1] < 0.9 and probe(path).frames == audio.shape[1]
    assert snr(whole[:, : audio.shape[1] - 2000], audio[:, :-2000]) > 90


def test_truncated_mp4_with_its_index_in_front_is_named(tmp_path):
    path = encode(tmp_path / "cut.m4a", [SONG], RATE, "ipod", "aac", movflags="faststart")
    path.write_bytes(path.read_bytes()[:-9000])
    with pytest.raises(UserError, match=r"cut\.m4a is truncated"):
        read(path, strict=True)
    assert 50_000 < probe(path).frames == read(path)[0].shape[1] < 90_000


@settings(max_examples=100)
@given(kind=st.sampled_from(KINDS), seed=st.integers(0, 1000), reach=st.sampled_from([64, 4000]))
def test_damage_gives_audio_or_a_message(media, kind, seed, reach):
    rng, data = np.random.default_rng(seed), np.fromfile(media[kind], np.uint8)
    data[rng.integers(-reach, reach, 6)] = rng.integers(0, 256, 6)
    data.tofile(path := media[kind].with_name("damaged"))
    try:
        audio, _ = read(path)
    except UserError as error:
        assert str(path) in str(error)
    else:
        assert audio.size and np.isfinite(audio).all()


def test_faults_are_told_apart(tmp_path):
    (tmp_path / "empty.wav").touch()
    (tmp_path / "words.mp3").write_text("These are only words.\n" * 50)
    soundfile.write(tmp_path / "header.wav", np.zeros((0, 2)), RATE)
    soundfile.write(tmp_path / "nan.wav", [0.0, np.nan], RATE, "FLOAT")
    soundfile.write(tmp_path / "inf.wav", [0.0, np.inf], RATE, "FLOAT")
    soundfile.write(tmp_path / "slow.wav", [0.0, 0.1], 1)
    soundfile.write(tmp_path / "wide.wav", np.zeros((9, 65)), RATE)
    faults = {
        "empty.wav": "is empty",
        "words.mp3": "is not audio",
        "header.wav": "holds no audio",
        "nan.wav": "holds NaN",
        "inf.wav": "holds NaN or infinite",
        "slow.wav": "is at 1 Hz",
        "wide.wav": "has 65 channels",
        "absent.wav": "No such file",
    }
    for name, fault in faults.items():
        with pytest.raises(UserError, match=f"{name}:? {fault}"):
            read(tmp_path / name)


@pytest.mark.parametrize("size", [0, 0x7FFFF000, 0xFFFFFFFF])
def test_wav_written_to_a_pipe_is_not_taken_for_truncated(media, size, tmp_path):
    data = bytearray(media["wav-16"].read_bytes())
    data[4:8] = data[40:44] = struct.pack("<I", size)
    (path := tmp_path / "piped.wav").write_bytes(data)
    np.testing.assert_array_equal(read(path, strict=True)[0], read(media["wav-16"])[0])


def test_mp3_that_states_no_length_is_read_to_its_end(tmp_path):
    path = encode(tmp_path / "a.mp3", [SONG], RATE, "mp3", "libmp3lame", write_xing="0")
    audio, _ = read(path)
    assert probe(path).frames == audio.shape[1]
    assert lag(SONG, audio) == 1105
    assert snr(SONG, audio[:, 1105 : 1105 + SONG.shape[1]]) > 10


def test_a_bad_mp3_frame_becomes_silence_and_what_follows_stays_aligned(media, tmp_path):
    with av.open(str(media["mp3"])) as container:
        position = [packet.pos for packet in container.demux()][20]
    data = bytearray(media["mp3"].read_bytes())
    data[position + 4 : position + 36] = b"\xff" * 32
    (path := tmp_path / "a.mp3").write_bytes(data)
    with open_audio(path) as reader:
        audio = np.concatenate(list(reader.blocks()), axis=1)
    assert reader.source.lost_frames == 1152
    assert snr(SONG[:, 40_000:], audio[:, 40_000:]) > 10


def test_files_joined_end_to_end_are_read_through(media, tmp_path):
    soundfile.write(second := tmp_path / "b.ogg", SONG.T, RATE)
    (path := tmp_path / "chain.ogg").write_bytes(media["vorbis"].read_bytes() + second.read_bytes())
    assert probe(path).frames == 2 * SONG.shape[1]

    mono = encode(tmp_path / "b.aac", [SONG[:1, ::2]], RATE // 2, "adts", "aac")
    stereo = encode(tmp_path / "a.aac", [SONG], RATE, "adts", "aac")
    path.write_bytes(stereo.read_bytes() + mono.read_bytes())
    rate, _, frames = probe(path)
    assert frames / rate == pytest.approx(2 * SONG.shape[1] / RATE, abs=0.15)


def test_each_stream_of_a_stem_file_can_be_chosen(tmp_path):
    streams = [music(2, 9000, seed) for seed in range(3)]
    path = encode(tmp_path / "a.stem.mp4", streams, 44100, "mp4", "aac")
    for index, expected in enumerate(streams):
        assert snr(expected, read(path, stream=index)[0]) > 10
    with pytest.raises(UserError, match="no audio stream number 3"):
        probe(path, 3)


def test_surround_comes_in_wav_order(tmp_path):
    audio = music(6, 20_000)
    decoded, _ = read(encode(tmp_path / "a.m4a", [audio], RATE, "ipod", "alac"))
    assert snr(audio, decoded) > 60
    # Vorbis orders 5.1 as left, centre, right, the rear pair, bass.
    soundfile.write(tmp_path / "a.ogg", audio[[0, 2, 1, 4, 5, 3]].T, RATE)
    decoded, _ = read(tmp_path / "a.ogg")
    assert snr(audio[:3, :19_000], decoded[:3, :19_000]) > 5


def test_peaks_above_one_are_kept(tmp_path):
    soundfile.write(tmp_path / "a.wav", loud := 30 * noise(500, 2), RATE, "FLOAT")
    np.testing.assert_array_equal(read(tmp_path / "a.wav")[0], loud.T)


def test_a_playlist_is_not_followed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    soundfile.write("other.wav", SONG.T, RATE)
    (tmp_path / "list.mp3").write_text("ffconcat version 1.0\nfile other.wav\n")
    with pytest.raises(UserError, match="is not audio"):
        read("list.mp3")


def test_mp3_whose_length_is_guessed_too_long_is_not_taken_for_truncated(tmp_path):
    quiet_start = np.concatenate([np.zeros_like(SONG), noise(*SONG.shape)], axis=1)
    soundfile.write(path := tmp_path / "a.mp3", quiet_start.T, RATE, bitrate_mode="VARIABLE")
    path.write_bytes(2 * path.read_bytes())
    assert probe(path).frames == pytest.approx(2 * quiet_start.shape[1], abs=4000)


def test_truncated_mp3_with_a_large_tag_is_named(tmp_path):
    tags = {"lyrics": "la " * 50_000}
    path = encode(tmp_path / "cut.mp3", [SONG], RATE, "mp3", "libmp3lame", tags=tags)
    path.write_bytes(path.read_bytes()[:-9000])
    with pytest.raises(UserError, match=r"cut\.mp3 is truncated"):
        read(path, strict=True)


@pytest.mark.parametrize("flags", ["empty_moov", "dash+global_sidx", "frag_keyframe"])
def test_fragmented_mp4_is_read_to_its_end(tmp_path, flags):
    options = {"movflags": flags, "frag_duration": "300000"}
    audio, _ = read(encode(tmp_path / "a.m4a", [SONG], RATE, "mp4", "aac", **options))
    late = lag(SONG, audio)
    assert late in (0, 1024)
    assert snr(SONG[:, :-1024], audio[:, late:][:, : SONG.shape[1] - 1024]) > 10


@pytest.mark.parametrize(("stated", "expected"), [(99_000, 99_000), (50_000, 100_001)])
def test_itunes_length_is_used_unless_it_is_stale(tmp_path, stated, expected):
    tags = {"iTunSMPB": f" 00000000 00000400 00000000 {stated:016X}"}
    options = {"tags": tags, "movflags": "use_metadata_tags"}
    path = encode(tmp_path / "a.m4a", [SONG], RATE, "mp4", "aac", **options)
    assert read(path)[0].shape == (2, expected)
