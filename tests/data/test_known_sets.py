"""The layouts of published data sets, with made-up audio and labels, and odd but ordinary names."""

import numpy as np
import pytest
import yaml

from jaxsep.cli.main import main
from jaxsep.errors import UserError
from tests.data.helpers import FOUR, names, only_track, opened, write, write_song, write_songs
from tests.helpers import noise, snr

MOISES = ["vocals/7f", "vocals/0c", "drums/a1", "drums/b2", "bass/c3", "guitar/d4", "other_keys/e5"]


def write_moises(song, seed=0):
    song.mkdir(parents=True)
    (song / "data.json").write_text("{}")
    audio = noise(len(MOISES), 2, 900, seed=seed)
    for name, samples in zip(MOISES, audio, strict=True):
        write(song / f"{name}{seed}.wav", samples)
    return audio


def assert_stems(track, expected):
    mixture, stems = track.load(track.stems)
    assert list(stems) == sorted(expected)
    assert min(snr(expected[stem], audio) for stem, audio in stems.items()) > 70
    assert snr(sum(expected.values()), mixture) > 70


@pytest.mark.parametrize("inside", ["", "moisesdb/moisesdb_v0.1", "test"])
def test_moisesdb_is_summed_and_folded_on_request(tmp_path, inside):
    x = write_moises(tmp_path / inside / "00-aa")
    write_moises(tmp_path / inside / "11-bb", seed=1)
    dataset = opened(tmp_path)
    assert (names(dataset, "test"), dataset.skipped) == (["00-aa", "11-bb"], [])
    usual = {"vocals": x[0] + x[1], "drums": x[2] + x[3], "bass": x[4]}
    for track in dataset.tracks("test")[0], only_track(tmp_path / inside / "00-aa"):
        assert_stems(track, usual | {"guitar": x[5], "other_keys": x[6]})
    assert "--fold vocals,drums,bass" in dataset.summary()
    folded = opened(tmp_path, fold=FOUR)
    assert_stems(folded.tracks("test")[0], usual | {"other": x[5] + x[6]})


def test_prepare_folds(tmp_path):
    x = write_moises(tmp_path / "db" / "00-aa")
    args = ["prepare", str(tmp_path / "db"), "-o", str(tmp_path / "out"), "--fold", "vocals"]
    assert main(args) == 0
    assert_stems(only_track(tmp_path / "out"), {"vocals": x[0] + x[1], "other": x[2:].sum(axis=0)})


def test_a_misspelt_fold_is_reported(tmp_path, caplog):
    write_song(tmp_path)
    assert opened(tmp_path, fold=["vocal", "bass"]).stems == ("bass", "other")
    assert "--fold names vocal, which no track has" in caplog.text


def test_the_parts_of_a_stem_may_differ_in_length_channels_and_format(tmp_path):
    x = write_moises(tmp_path / "00-aa")
    short = write(tmp_path / "00-aa/bass/di.wav", noise(1, 300, seed=3))
    write(tmp_path / "00-aa/bass/di.ogg", short)
    bass = only_track(tmp_path).load(["bass"])[1]["bass"]
    assert snr(x[4] + np.pad(short, ((0, 0), (0, 600))), bass) > 100


def test_collections_with_a_folder_per_stem_are_not_summed(tmp_path):
    for name in ("x/vocals/a", "x/drums/a", "x/vocals/b", "x/drums/b", "y/vocals/a", "y/drums/a"):
        write(tmp_path / f"{name}.wav", noise(1, 900 if name.endswith("a") else 500))
    assert names(opened(tmp_path), "test") == ["x - a", "x - b", "y - a"]
    assert names(opened(tmp_path, layout="multitrack"), "test") == ["x", "y"]


def write_slakh(song, encoding="utf-8"):
    classes = ["Guitar", "Drums", "Guitar", "Strings", "Strings (continued)", "Bass"]
    audio = noise(5, 1, 900)  # The bass was not rendered.
    for number, samples in enumerate(audio):
        write(song / "stems" / f"S{number:02}.flac", samples)
    write(song / "mix.flac", audio.sum(axis=0))
    write(song / "stems" / "a_submix" / "residuals.wav", audio[0])
    stems = {f"S{number:02}": {"inst_class": name} for number, name in enumerate(classes)}
    (song / "metadata.yaml").write_text(yaml.safe_dump({"stems": stems}), encoding)
    return audio


def test_slakh(tmp_path, caplog):
    for number, split in enumerate(["omitted", "train", "validation", "test"]):
        x = write_slakh(tmp_path / "slakh" / split / f"Track{number:05}", "utf-16")
    dataset = opened(tmp_path)
    splits = [names(dataset, split) for split in ("train", "valid", "test")]
    assert splits == [["Track00001"], ["Track00002"], ["Track00003"]]
    expected = {"guitar": x[0] + x[2], "drums": x[1], "strings": x[3] + x[4]}
    for track in dataset.tracks("test")[0], only_track(tmp_path / "slakh/test/Track00003"):
        assert_stems(track, expected)
        assert track.mixture
    assert not caplog.records


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("stems: {S00: {inst_class: Bass}}", "gives no inst_class for S01.flac"),
        ("[", "not valid YAML"),
        ("stems: !!python/object/apply:os.getcwd []", "would run code"),
    ],
)
def test_a_song_with_bad_labels_is_skipped(tmp_path, text, reason):
    write_slakh(tmp_path / "Track00001")
    write_slakh(tmp_path / "Track00002")
    (tmp_path / "Track00002" / "metadata.yaml").write_text(text)
    dataset = opened(tmp_path)
    assert names(dataset, "test") == ["Track00001"]
    assert reason in dataset.skipped[0]


@pytest.mark.parametrize("labels", ["Audio/A_B", "Metadata"])
def test_medleydb(tmp_path, labels):
    instruments = ["male singer", ["vocalists"], "drum set", "electric bass", "bass clarinet"]
    song, x = tmp_path / "Audio" / "A_B", noise(5, 2, 900)
    for number, samples in enumerate(x, start=1):
        write(song / "A_B_STEMS" / f"A_B_STEM_{number:02}.wav", samples)
        write(song / "A_B_RAW" / f"A_B_RAW_{number:02}_01.wav", samples[:1])
    write(song / "A_B_MIX.wav", x.sum(axis=0))
    with pytest.raises(UserError, match=r"A_B_METADATA.yaml, which names its stems, is missing"):
        opened(tmp_path)
    stems = {f"S{n:02}": {"instrument": name} for n, name in enumerate(instruments, start=1)}
    (tmp_path / labels).mkdir(exist_ok=True)
    (tmp_path / labels / "A_B_METADATA.yaml").write_text(yaml.safe_dump({"stems": stems}))
    track = only_track(tmp_path)
    assert track.name == "A_B" and track.mixture
    assert_stems(track, {"vocals": x[0] + x[1], "drums": x[2], "bass": x[3], "bass clarinet": x[4]})


@pytest.mark.parametrize("root", ["", "MIR-1K", "MIR-1K/UndividedWavfile"])
def test_mir1k_undivided(tmp_path, root):
    for song in ("abjones_1", "amy_1", "Ani_1"):
        audio = write(tmp_path / f"MIR-1K/UndividedWavfile/{song}.wav", noise(2, 900) * [[1], [3]])
    dataset = opened(tmp_path / root)
    assert (dataset.kind, names(dataset, "test")) == ("mir1k", ["Ani_1"])
    left, right = audio[:, None]
    voice = right * np.linalg.norm(left) / np.linalg.norm(right)
    assert_stems(dataset.tracks("test")[0], {"accompaniment": left, "vocals": voice})


@pytest.mark.parametrize("stems", [("kick", "snare"), ("sitar", "tabla")])
@pytest.mark.parametrize("form", ["{0}/{0}_{1}.wav", "{0}/{0}{1}.wav"])
def test_numbered_files_are_a_folder_per_stem(tmp_path, stems, form):
    x = noise(2, 2, 1, 900)
    for stem, row in zip(stems, x, strict=True):
        for number, samples in enumerate(row, start=1):
            write(tmp_path / form.format(stem, number), samples)
    first, second = opened(tmp_path).tracks("test")
    assert (first.name, first.aligned, second.name) == ("1", True, "2")
    assert_stems(second, dict(zip(stems, x[:, 1], strict=True)))


def test_numbered_files_of_other_lengths_are_unrelated(tmp_path):
    write(tmp_path / "kick/kick_1.wav", noise(1, 900))
    write(tmp_path / "snare/snare_1.wav", noise(1, 500))
    track = only_track(tmp_path)
    assert (track.name, track.stems) == ("kick_1 + snare_1", ("kick", "snare"))
    assert not track.aligned


def test_flat_files_are_songs(tmp_path):
    x = noise(2, 2, 1, 900)
    for song, row in zip(("One_A", "Two"), x, strict=True):
        write(tmp_path / f"{song}_vocals.wav", row[0])
        write(tmp_path / f"{song}_no_vocals.wav", row[1])
    assert names(opened(tmp_path), "test") == ["One_A", "Two"]
    assert_stems(opened(tmp_path).tracks("test")[1], {"vocals": x[1, 0], "no_vocals": x[1, 1]})


def test_a_title_may_start_with_dots(tmp_path):
    write_songs(tmp_path, ["...And More", ".38 Calibre", ".trash", "._a", "__MACOSX", "Master"])
    assert names(opened(tmp_path), "test") == ["...And More", ".38 Calibre", "Master"]


def test_a_video_is_a_stem_only_if_it_is_named_like_one(tmp_path):
    stems = write_song(tmp_path, ("drums", "vocals"))
    (tmp_path / "vocals.wav").rename(tmp_path / "vocals.webm")  # Files are told by their content.
    (tmp_path / "making of.mkv").touch()
    assert_stems(only_track(tmp_path), stems)
