import importlib.util
import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml

from jaxsep.errors import UserError
from tests.data.helpers import TWO, names, opened, write_clips, write_song, write_songs


@pytest.fixture(scope="module")
def mir1k(tmp_path_factory):
    root = tmp_path_factory.mktemp("mir1k")
    singers = ("abjones", "amy", "khair", "leon", "tammy")
    write_clips(root, [f"{singer}_{song}" for singer in singers for song in (1, 10)], clips=4)
    return root


def prefixes(dataset, split, parts):
    return {"_".join(name.split("_")[:parts]) for name in names(dataset, split)}


def test_mir1k_by_singers_validates_on_whole_songs_of_the_training_singers(mir1k):
    dataset = opened(mir1k)
    assert prefixes(dataset, "train", 1) == {"abjones", "amy"} >= prefixes(dataset, "valid", 1)
    assert prefixes(dataset, "test", 1) == {"khair", "leon", "tammy"}
    assert not prefixes(dataset, "train", 2) & prefixes(dataset, "valid", 2)


@pytest.mark.parametrize(
    ("protocol", "valid_share", "sizes"),
    [
        ("singers", 0.1, [12, 4, 24]),
        ("random", 0, [32, 0, 8]),
        ("tammy", 0.1, [20, 12, 8]),
        ("trio", 0, [24, 0, 16]),
    ],
)
def test_each_mir1k_protocol_uses_every_clip_once(mir1k, protocol, valid_share, sizes):
    dataset = opened(mir1k, mir1k_split=protocol, valid_share=valid_share)
    splits = [names(dataset, split) for split in ("train", "valid", "test")]
    assert list(map(len, splits)) == sizes
    assert len(set().union(*splits)) == 40
    if protocol == "tammy":
        assert prefixes(dataset, "test", 1) == {"tammy"}
    if protocol == "trio":
        assert prefixes(dataset, "test", 1) == {"khair", "tammy"}
    if protocol == "random":
        assert prefixes(dataset, "test", 1) & prefixes(dataset, "train", 1)


def test_musdb_validates_on_the_musdb_packages_tracks(tmp_path):
    package = Path(importlib.util.find_spec("musdb").origin).parent
    usual = yaml.safe_load((package / "configs" / "mus.yaml").read_text())["validation_tracks"]
    write_songs(tmp_path / "train", [*usual, "a", "b"], TWO, frames=50)
    dataset = opened(tmp_path)
    assert (names(dataset, "train"), names(dataset, "valid")) == (["a", "b"], sorted(usual))


@pytest.mark.parametrize(("share", "count"), [(0, 0), (0.01, 1), (0.3, 3), (0.99, 9)])
def test_a_share_of_songs_is_held_out(tmp_path, share, count):
    write_songs(tmp_path / "train", "abcdefghij", TWO, frames=50)
    dataset = opened(tmp_path, valid_share=share)
    assert len(names(dataset, "valid")) == count
    assert sorted(names(dataset, "train") + names(dataset, "valid")) == list("abcdefghij")


def test_a_validation_folder_is_used_as_it_is(tmp_path):
    write_songs(tmp_path / "train", "ab", TWO)
    write_songs(tmp_path / "Validation", "c", TWO)
    dataset = opened(tmp_path)
    assert (names(dataset, "train"), names(dataset, "valid")) == (["a", "b"], ["c"])
    with pytest.raises(UserError, match="Did you mean 'valid'"):
        dataset.tracks("validation")


def test_an_undivided_folder_is_tested_on_whole_and_says_so(tmp_path):
    write_songs(tmp_path, "abc", TWO)
    dataset = opened(tmp_path)
    assert not dataset.divided
    assert [len(names(dataset, split)) for split in ("train", "valid", "test")] == [2, 1, 3]
    assert "the test split is every track" in dataset.summary()


def test_a_single_song_validates_on_its_end(tmp_path):
    vocals = write_song(tmp_path, TWO, mixture=True)["vocals"]
    dataset = opened(tmp_path, valid_share=0.25)
    for split, expected in [("train", vocals[:, :1500]), ("valid", vocals[:, 1500:])]:
        mixture, stems = dataset.tracks(split)[0].load(["vocals"])
        np.testing.assert_array_equal(stems["vocals"], expected)
        assert mixture.shape == expected.shape


def test_the_fingerprint_follows_the_tracks_and_not_their_place(tmp_path):
    write_songs(tmp_path / "here", "abc", TWO)
    there = shutil.copytree(tmp_path / "here", tmp_path / "there")
    before = opened(tmp_path / "here").fingerprint()
    assert opened(there).fingerprint() == before
    assert opened(there, extra_roots=[(str(there), 1)]).fingerprint() != before
    write_song(there / "b", TWO, frames=2001)
    assert opened(there).fingerprint() != before
