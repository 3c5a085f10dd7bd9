import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
import soxr
from hypothesis import given
from hypothesis import strategies as st

from jaxsep.audio import decode
from jaxsep.data.config import DataConfig
from jaxsep.data.dataset import open_dataset
from jaxsep.data.layouts import demo_clip
from jaxsep.data.sources import File, Resampled, padded
from jaxsep.errors import UserError
from tests.data.helpers import (
    FOUR,
    RATE,
    names,
    only_track,
    opened,
    tone,
    write,
    write_clips,
    write_song,
    write_songs,
)
from tests.helpers import noise, snr


@pytest.mark.parametrize("mixture", [False, True])
@pytest.mark.parametrize("wrapper", ["", "musdb18hq"])
def test_musdb_folders(tmp_path, mixture, wrapper):
    write_songs(tmp_path / wrapper / "train", "abc", mixture=mixture)
    stems = write_song(tmp_path / wrapper / "Test" / "d", seed=9, mixture=mixture)
    dataset = opened(tmp_path)
    assert (dataset.kind, dataset.divided, dataset.skipped) == ("musdb", True, [])
    [track] = dataset.tracks("test")
    assert (track.name, track.sample_rate, track.stems) == ("d", RATE, FOUR)
    mix, found = track.load(["Vocals", "accompaniment", "instrumental", "no_bass"])
    backing = stems["bass"] + stems["drums"] + stems["other"]
    np.testing.assert_array_equal(found["Vocals"], stems["vocals"])
    assert snr(backing + stems["vocals"], mix) > 120
    assert snr(backing, found["accompaniment"]) > 120
    assert snr(backing, found["instrumental"]) > 120
    assert snr(stems["drums"] + stems["other"] + stems["vocals"], found["no_bass"]) > 120


def test_a_mixture_file_is_the_mixture(tmp_path):
    write_song(tmp_path / "a")
    mastered = write(tmp_path / "a" / "Mixture.wav", noise(2, 2000, seed=5))
    np.testing.assert_array_equal(only_track(tmp_path).load([])[0], mastered)


def test_stem_mp4_files(tmp_path):
    for name in ("train/A.stem.mp4", "train/B.STEM.MP4", "test/C. D.stem.mp4"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        shutil.copy(demo_clip(), tmp_path / name)
    dataset = opened(tmp_path, valid_share=0)
    assert dataset.kind == "musdb"
    assert (names(dataset, "train"), names(dataset, "test")) == (["A", "B"], ["C. D"])
    mixture, stems = only_track(tmp_path / "test/C. D.stem.mp4").load(FOUR)
    assert snr(mixture, sum(stems.values())) > 12
    low_share = {}
    for stem, audio in stems.items():
        power = np.abs(np.fft.rfft(audio[0, :44100])) ** 2
        low_share[stem] = power[:120].sum() / power.sum()
    assert low_share["bass"] > 0.5 > 0.01 > low_share["vocals"]


def test_demo_parts_tile_the_clip_and_each_has_singing():
    dataset = opened("demo")
    parts = [dataset.tracks(split)[0].load(["vocals"]) for split in ("train", "valid", "test")]
    assert dataset.kind == "demo"
    assert all(stems["vocals"].std() > 0.03 for _, stems in parts)
    joined = np.concatenate([mixture for mixture, _ in parts], axis=1)
    assert snr(decode.read(demo_clip())[0], joined) > 60


def test_opening_the_demo_imports_nothing_heavy():
    code = (
        "import sys; from jaxsep.data import config, dataset;"
        "dataset.open_dataset(config.DataConfig(root='demo'));"
        "print({'stempeg', 'tensorflow_datasets', 'grain', 'jax'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_dsd100(tmp_path):
    write_songs(tmp_path / "Sources" / "Dev", ["051 - a", "052 - b"])
    stems = write_song(tmp_path / "Sources" / "Test" / "001 - c")
    mixture = write(tmp_path / "Mixtures/Test/001 - c/mixture.wav", noise(2, 2000, seed=7))
    dataset = opened(tmp_path, valid_share=0)
    assert (dataset.kind, names(dataset, "train")) == ("dsd100", ["051 - a", "052 - b"])
    mix, found = dataset.tracks("test")[0].load(["bass"])
    np.testing.assert_array_equal(mix, mixture)
    np.testing.assert_array_equal(found["bass"], stems["bass"])
    assert names(opened(tmp_path / "Sources", valid_share=0), "train") == ["051 - a", "052 - b"]


@pytest.mark.parametrize(
    ("inside", "suffix"), [("", ".flac"), ("Wavfile", ".wav"), ("MIR-1K/Wavfile", ".wav")]
)
def test_mir1k_mixes_left_and_right_at_equal_energy(tmp_path, inside, suffix):
    write_clips(tmp_path / inside, ["abjones_1", "amy_1", "Ani_1"], suffix=suffix)
    if inside:
        write((tmp_path / inside).parent / "UndividedWavfile" / "amy_1.wav", noise(2, 99))
    dataset = opened(tmp_path)
    assert (dataset.kind, names(dataset, "test")) == ("mir1k", ["Ani_1_01", "Ani_1_02"])
    mixture, stems = dataset.tracks("test")[0].load(["vocals", "accompaniment"])
    left, right = decode.read(tmp_path / inside / f"Ani_1_01{suffix}")[0][:, None]
    voice = right * np.linalg.norm(left) / np.linalg.norm(right)
    assert snr(left, stems["accompaniment"]) > 100
    assert snr(voice, stems["vocals"]) > 100
    assert snr(left + voice, mixture) > 100


def test_mir1k_keeps_a_voiceless_clip_and_skips_a_mono_one(tmp_path):
    write(tmp_path / "leon_1_01.wav", noise(2, 500) * [[1], [0]])
    write(tmp_path / "leon_1_02.wav", noise(1, 500))
    assert not only_track(tmp_path).load(["vocals"])[1]["vocals"].any()
    assert "leon_1_02.wav does not have two channels" in opened(tmp_path).summary()


def test_a_folder_per_stem_matches_songs_by_name(tmp_path):
    audio = noise(2, 2, 1, 900)
    for stem, row in zip(("Vocals", "kazoo"), audio, strict=True):
        for song, samples in zip(("x", "y"), row, strict=True):
            write(tmp_path / stem / f"{song}.wav", samples)
    x, y = opened(tmp_path).tracks("test")
    assert (x.name, y.name, y.stems, y.aligned) == ("x", "y", ("kazoo", "vocals"), True)
    np.testing.assert_array_equal(y.load(["kazoo"])[1]["kazoo"], audio[1, 1])


def test_unrelated_files_of_each_stem_are_paired(tmp_path):
    for name in ("sitar/a", "sitar/b", "sitar/live/c", "tabla/d", "tabla/e"):
        write(tmp_path / f"{name}.wav", noise(1, 900))
    dataset = opened(tmp_path)
    assert names(dataset, "test") == ["a + d", "b + e", "live - c"]
    assert not any(track.aligned for track in dataset.tracks("test"))
    assert [track.stems for track in dataset.tracks("valid")] == [("sitar", "tabla")]


def test_layout_settles_what_names_do_not(tmp_path):
    write_songs(tmp_path, "ab", stems="xy")
    assert opened(tmp_path).stems == ("x", "y")
    assert opened(tmp_path, layout="stems").stems == ("a", "b")


def test_any_case_format_rate_channels_and_length(tmp_path):
    song = tmp_path / "Artist" / "Søng [live]"
    write(song / "VOCALS.FLAC", tone(440, 4000, 8000), 8000)
    write(song / "Søng [live] - Lead Guitar.wav", np.tile(tone(900, 16000, 16000), (2, 1)), 16000)
    write(song / "bass.ogg", np.zeros((1, 3000)))
    (song / "._bass.wav").write_bytes(b"left by a Mac")
    (song / "notes.txt").write_text("")
    track = only_track(tmp_path)
    assert (track.name, track.stems) == ("Søng [live]", ("bass", "lead guitar", "vocals"))
    mixture, stems = track.load(["vocals", "Lead Guitar", "bass"])
    assert (track.sample_rate, mixture.shape) == (16000, (2, 16000))
    expected = np.tile(tone(440, 8000, 16000), (2, 1))
    assert snr(expected[:, 500:7500], stems["vocals"][:, 500:7500]) > 60
    assert not stems["vocals"][:, 8000:].any()
    assert snr(mixture, sum(stems.values())) > 120


@pytest.fixture(scope="module")
def resampled(tmp_path_factory):
    path = tmp_path_factory.mktemp("resampled") / "a.wav"
    audio = write(path, noise(1, 20000), 48000)
    return Resampled(File.open(path), 44100), soxr.resample(audio.T, 48000, 44100).T


@given(start=st.integers(0, 19000), frames=st.integers(1, 3000))
def test_a_resampled_stretch_is_that_of_the_resampled_whole(resampled, start, frames):
    source, whole = resampled
    expected = np.pad(whole, ((0, 0), (0, 4000)))[:, start : start + frames]
    np.testing.assert_allclose(padded(source, start, frames, 1), expected, atol=1e-5)


def test_a_missing_stem_is_silent_and_counted(tmp_path):
    write_song(tmp_path / "a", ("drums", "vocals"))
    write_song(tmp_path / "b")
    dataset = opened(tmp_path)
    assert not dataset.tracks("test")[0].load(["bass"])[1]["bass"].any()
    assert "bass (in 1 of 2 tracks), drums, other" in dataset.summary()
    dataset.check_stems(["Bass", "accompaniment"])
    with pytest.raises(UserError, match=r"no stem called 'vocal'. Did you mean 'vocals'\?"):
        dataset.check_stems(["vocal"])


@pytest.mark.parametrize(("given", "derived"), [("vocals", "other"), ("instrumental", "vocals")])
def test_the_rest_of_a_mixture_file_becomes_a_stem(tmp_path, given, derived):
    stems = write_song(tmp_path, (given, derived), mixture=True)
    (tmp_path / f"{derived}.wav").unlink()
    assert snr(stems[derived], only_track(tmp_path).load([derived])[1][derived]) > 120


def test_files_that_repeat_other_stems_are_not_mixed_in_twice(tmp_path):
    stems = write_song(tmp_path)
    write(tmp_path / "accompaniment.wav", stems["bass"] + stems["drums"] + stems["other"])
    write(tmp_path / "vocals.ogg", stems["vocals"])
    assert snr(sum(stems.values()), only_track(tmp_path).load([])[0]) > 120
    assert "vocals.ogg is a second file" in opened(tmp_path).summary()


def test_the_summary_says_what_was_found_and_skipped(tmp_path):
    write_songs(tmp_path / "train", "abc", frames=RATE)
    (tmp_path / "train" / "c" / "bass.wav").write_text("not audio")
    write(tmp_path / "train" / "d" / "mixture.wav", noise(1, 99))
    write_song(tmp_path / "extras" / "e")
    first, stems, *skipped = opened(tmp_path).summary().splitlines()
    assert first.endswith("(musdb): train 1 track (1 s), valid 1 track (1 s), test 0 tracks (0 s)")
    assert stems == "Stems: bass, drums, other, vocals"
    reasons = ("c: .*bass.wav is not audio", "d: there is a mixture, but no", "extras is outside")
    assert all(re.search(*pair) for pair in zip(reasons, skipped, strict=True))


def test_a_song_called_train_is_a_song(tmp_path):
    write_songs(tmp_path, ["Boat", "Train"])
    assert names(opened(tmp_path), "test") == ["Boat", "Train"]


def test_links_are_followed_but_not_in_circles(tmp_path):
    write_song(tmp_path / "elsewhere")
    write_song(tmp_path / "root" / "a")
    (tmp_path / "root" / "b").symlink_to(tmp_path / "elsewhere")
    (tmp_path / "root" / "loop").symlink_to(tmp_path / "root")
    assert names(opened(tmp_path / "root"), "test") == ["a", "b"]


@pytest.mark.parametrize(
    ("root", "message"),
    [
        (None, "No data set was given. Pass --data"),
        ("nowhere", "nowhere does not exist.*--data demo"),
        ("empty", r"Found no tracks in empty.\nExpected a folder per song \(SONG/vocals.wav\)"),
        ("album", "Found no tracks in album. The files in album differ in length"),
        ("album/one.wav", "is a single file, not a data set"),
        ("musdb.zip", "is an archive. Unpack it"),
        ("ftp://host.invalid/data", "local folders and gs:// paths only"),
    ],
)
def test_missing_data_is_reported_with_what_to_do(tmp_path, monkeypatch, root, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "empty").mkdir()
    (tmp_path / "musdb.zip").touch()
    write(tmp_path / "album" / "one.wav", noise(1, 500))
    write(tmp_path / "album" / "two.wav", noise(1, 900))
    with pytest.raises(UserError, match=message) as error:
        open_dataset(DataConfig(root=root))
    assert len(str(error.value).splitlines()) <= 2
