"""Several folders as one data set, and one name for each stem in all of them."""

import numpy as np
import pytest

from jaxsep.data.config import NO_AUGMENTATION
from tests.data.helpers import TWO, batches, model, names, opened, write_song, write_songs


def test_each_folder_is_divided_by_itself_and_all_are_joined(tmp_path):
    write_songs(tmp_path / "x/train", "abc")
    write_songs(tmp_path / "x/test", "d")
    write_songs(tmp_path / "y", "aef")
    x, y = opened(tmp_path / "x"), opened(tmp_path / "y")
    more = [str(tmp_path / "y"), f"{tmp_path}/x/../x"]
    both = opened(tmp_path / "x", more_roots=more)
    for split in ("train", "valid", "test"):
        second = ["a (y)" if name == "a" else name for name in names(y, split)]
        assert names(both, split) == names(x, split) + second
    assert both.fingerprint() != x.fingerprint()


@pytest.mark.parametrize("valid", ["elsewhere", "data/valid", "data/train/b"])
def test_a_validation_folder_is_never_trained_on(tmp_path, valid):
    write_songs(tmp_path / "data/train", "abc")
    write_songs(tmp_path / "data/valid", "d")
    write_songs(tmp_path / "elsewhere", "ae")
    dataset = opened(tmp_path / "data", valid_root=str(tmp_path / valid))
    expected = {"elsewhere": ("abc", "ae"), "data/valid": ("abc", "d"), "data/train/b": ("ac", "b")}
    assert tuple("".join(names(dataset, split)) for split in ("train", "valid")) == expected[valid]


def test_the_instrumental_has_one_name_in_all_songs_and_folders(tmp_path):
    for song, name in enumerate(["Instrumental", "instrumental", "ACCOMPANIMENT", "no_vocals"]):
        write_song(tmp_path / "x" / str(song), ("vocals", name))
    write_songs(tmp_path / "y", "ab", TWO)
    dataset = opened(tmp_path / "x", more_roots=[str(tmp_path / "y")])
    assert {track.stems for track in dataset.tracks("test")} == {("instrumental", "vocals")}


@pytest.mark.parametrize("literal", [False, True])
def test_other_beside_vocals_alone_is_not_musdbs_other(tmp_path, literal):
    write_songs(tmp_path / "four", "a", frames=400)
    two = write_song(tmp_path / "two" / "b", TWO, seed=7, frames=400)
    fields = {"valid_share": 0, "target_free": 0, "augment": NO_AUGMENTATION}
    dataset = opened(
        tmp_path / "four", more_roots=[str(tmp_path / "two")], literal_other=literal, **fields
    )
    assert ("`other` is read as the instrumental" in dataset.summary()) != literal
    [batch] = batches(dataset, model(("other",)), 1, batch_size=16)
    assert any(np.array_equal(target, two["other"]) for [target] in batch["targets"]) == literal
