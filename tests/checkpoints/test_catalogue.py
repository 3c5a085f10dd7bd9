"""The list of models: its data, `jaxsep models`, and the model to offer for a stem."""

import csv
import re

import pytest

from jaxsep.checkpoints.catalogue import PUBLISHED, missing_stem, models_with
from jaxsep.checkpoints.catalogue.entries import licence_caveat
from jaxsep.checkpoints.load import NAMES, known_stems
from jaxsep.cli.main import main
from jaxsep.cli.separate import DEFAULT_MODEL
from jaxsep.training.config_files import load_config
from tests.helpers import ROOT

SOURCE = ROOT.parent / "shared" / "reference" / "catalogue.tsv"


@pytest.fixture
def listed(capsys):
    def rows(*args):
        assert main(["models", *args]) == 0
        lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
        return {line.split()[0]: line for line in lines if line and line.split()[0] in NAMES}

    return rows


def test_every_entry_is_pinned_and_in_the_manual():
    manual = (ROOT / "docs" / "checkpoints.md").read_text(encoding="utf-8")
    for name, model in PUBLISHED.items():
        assert re.fullmatch("[0-9a-f]{64}", model.sha256) and model.size > 1e8
        assert bool(model.hub) != bool(model.release)
        assert (model.sdr is None) == (not model.sdr_of)
        assert re.search(rf"^\| `{name}`.*\| {model.licence} \|", manual, re.M)


@pytest.mark.skipif(not SOURCE.exists(), reason="the source of the list is not at hand")
def test_the_entries_agree_with_their_source():
    rows = list(csv.DictReader(SOURCE.read_text().splitlines(), delimiter="\t"))
    assert len(rows) == 21
    for row in rows:
        model = PUBLISHED[row["name"]]
        assert (model.sha256, model.size) == (row["sha256"], int(row["bytes"]))
        place = "{}/resolve/{}".format(*model.hub) if model.hub else model.release
        assert row["checkpoint_url"].endswith(f"{place}/{model.file}")
        assert model.yaml in row["yaml_url"]
        assert row["licence"].startswith((model.licence, "none"))
        assert model.sdr is None or str(model.sdr) in row["published_sdr"]


def test_no_default_has_a_doubtful_licence():
    for name in (DEFAULT_MODEL, load_config("wsa").train.teacher):
        assert licence_caveat(PUBLISHED[name].licence) is None


def test_the_list_shows_stems_size_licence_and_score(listed):
    rows = listed()
    assert tuple(rows) == NAMES
    assert rows["zfturbo-4stem"] == (
        "zfturbo-4stem MIT not downloaded 527 MB 9.65 instruments drums, bass, other, vocals"
    )
    assert rows["anvuew-dereverb-bs"].endswith("22.51 de-reverb noreverb, reverb")


def test_it_filters_by_task_and_by_stem(listed, capsys):
    assert list(listed("--task", "Karaoke")) == [name for name in NAMES if "karaoke" in name]
    assert list(listed("--task", "dereverb")) == [name for name in NAMES if "dereverb" in name]
    assert list(listed("--stem", "Piano")) == ["sw-6stem", "mega-53stem"]
    assert {"small", "kim-vocals", "becruily-inst"} <= listed("--stem", "no_vocals").keys()
    for mistake, words in [("--task=polka", "karaoke"), ("--stem=kazoo", "lists"), ("x", "lists")]:
        assert main(["models", mistake]) == 2
        assert words in capsys.readouterr().err


def test_one_model_in_full_says_whose_figures_these_are(capsys):
    assert main(["models", "MEGA-53stem"]) == 0
    text = capsys.readouterr().out
    assert all(x in text for x in ("trombone", "(guitar, MVSep", "None was measured with jaxsep"))


@pytest.mark.parametrize(
    ("stem", "name"),
    [
        ("Drums", "zfturbo-4stem"),
        ("no_drums", "zfturbo-4stem"),
        ("guitar", "mega-53stem"),
        ("No Reverb", "anvuew-dereverb-mel"),
        ("backing", "aufr33-karaoke"),
    ],
)
def test_a_missing_stem_brings_a_model_that_has_it_under_a_clear_licence_if_any(stem, name):
    cause, remedy = str(missing_stem(stem, ["vocals"])).splitlines()
    assert "only vocals, accompaniment" in cause
    assert f"--model {name} (licence: {PUBLISHED[name].licence})" in remedy


def test_a_mistyped_stem_is_corrected_and_a_vague_rest_is_not_offered():
    assert "Did you mean 'vocals'?" in str(missing_stem("vocls", ["Vocals"]))
    assert PUBLISHED["aufr33-crowd"] not in models_with("other")


def test_a_published_models_stems_are_known_before_the_download():
    assert known_stems("anvuew-dereverb-mel") == (("noreverb",), "reverb")
    assert known_stems("kim-vocals:stems=lead,band") == (("lead",), "band")
    assert known_stems("small") is None
