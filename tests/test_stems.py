"""Which names are one stem, and which stems a model gives."""

import itertools
import pickle

import pytest

from jaxsep.errors import UserError
from jaxsep.models.base import ModelConfig
from jaxsep.stems import (
    ByStem,
    asked_output,
    assign_names,
    find_output,
    index_of,
    left_out_of,
    outputs_of,
    same_stem,
)

INSTRUMENTAL = ("instrumental", "Accompaniment", "NO_VOCALS")


@pytest.mark.parametrize(("first", "second"), list(itertools.product(INSTRUMENTAL, repeat=2)))
def test_the_instrumental_is_one_stem_under_any_name(first, second):
    assert same_stem(first, second) and left_out_of(first) == "vocals"
    assert index_of(first, ["vocals", "other", second]) == 2
    assert find_output(first, [second]) == (second, 0, False)
    assert find_output(first, ["Vocals"]) == ("accompaniment", 0, True)


def test_other_spellings():
    assert same_stem("No Reverb", "noreverb") and same_stem("no_instrumental", "vocals")
    assert not same_stem("other", "instrumental") and not same_stem("noise", "no_ise")
    assert index_of("accompaniment", ["instrumental", "accompaniment"]) == 1


@pytest.mark.parametrize(
    ("stem", "rest", "name"),
    [
        ("vocals", None, "accompaniment"),
        ("Instrumental", None, "vocals"),
        ("Drums", None, "no_Drums"),
        ("no_drums", None, "drums"),
        ("noreverb", None, "reverb"),
        ("Lead", "Back", "Back"),
    ],
)
def test_the_name_of_a_rest(stem, rest, name):
    assert outputs_of([stem], rest) == [(stem, 0, False), (name, 0, True)]
    assert find_output(f"no_{stem}", [stem], rest) == (name, 0, True)


def test_a_vocal_and_an_instrumental_model_share_both_stems_and_musdbs_other_shares_none():
    for name in ("vocals", "accompaniment"):
        vocal, instrumental = find_output(name, ["vocals"]), find_output(name, ["instrumental"])
        assert vocal.is_rest != instrumental.is_rest
    assert find_output("other", ["instrumental"]) is None
    assert find_output("instrumental", ["other"]) is None
    assert find_output("no_vocals", ["Vocals", "Instrumental"]) == ("Instrumental", 1, False)


def test_released_names_can_be_asked_for():
    assert asked_output("Other", ["instrumental"]) == ("instrumental", 0, False)
    assert asked_output("no_other", ["instrumental"]) == ("vocals", 0, True)
    assert asked_output("other", ["vocals", "instrumental"]) == ("instrumental", 1, False)
    assert asked_output("other", ["vocals"]) is None


def test_a_result_answers_to_released_names_and_lists_only_its_own():
    result = ByStem({"instrumental": 1, "vocals": 2}, ["instrumental"])
    for stems in (result, pickle.loads(pickle.dumps(result))):
        assert [stems[name] for name in ("other", "no_other", "ACCOMPANIMENT")] == [1, 2, 1]
        assert stems == {"instrumental": 1, "vocals": 2}
    assert "no_other" in result and "drums" not in result and 3 not in result
    assert (result.get("no_vocals"), result.get("drums", 0), result.pop("other")) == (1, 0, 1)
    with pytest.raises(KeyError, match="other"):
        result["other"]
    assert ByStem({"Lead": 1, "Back": 2}, ["Lead"], "Back")["no_Lead"] == 2


def test_a_rest_is_stored_only_if_it_needs_to_be_and_must_be_a_file_name():
    assert assign_names(["noreverb", "reverb"], 1) == (("noreverb",), None)
    assert assign_names(["dry", "wet"], 1) == (("dry",), "wet")
    assert assign_names(["dry", "wet"], 2) == (("dry", "wet"), None)
    for rest, cause in [("../x", "file name"), ("DRY", "twice")]:
        with pytest.raises(UserError, match=cause):
            ModelConfig(architecture="a", stems=("dry",), rest=rest)
