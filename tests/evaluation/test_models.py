"""`jaxsep eval --ckpt`."""

import dataclasses

import pytest

import jaxsep
from jaxsep.checkpoints import runs
from jaxsep.models.weights import arrays_of, model_from_arrays
from jaxsep.separation.separator import Separator
from jaxsep.settings import to_dict
from tests.checkpoints.helpers import PLAIN, TINY_YAML, edited_yaml
from tests.evaluation.helpers import FOUR, RATE, noise_stems, run, stored, write_case, write_stems
from tests.helpers import REFERENCE, snr, tiny_roformer_config
from tests.models.tiny import random_model
from tests.separation.helpers import toy


@pytest.fixture
def data(tmp_path):
    return write_case(tmp_path, {"a": 3, "b": 3}, FOUR)[:2]


def gain_model(path, *gains, **fields):
    return stored(path, toy(*gains, channels=1, **fields))


def saved_run(folder, model, data):
    runs.write_run_config(folder, {"model": to_dict(model.config), "data": data, "train": {}})
    writer = runs.CheckpointWriter(folder, keep=1)
    writer.save(1, {"weights": arrays_of(model)}, {})
    writer.close()
    return folder


def test_a_vocals_only_model_is_scored_on_the_accompaniment_too(tmp_path, data, evaluated):
    model = gain_model(tmp_path / "m.safetensors", 0.25, stems=("Vocals",))
    stems = noise_stems(FOUR)
    mixture = sum(stems.values())
    scores = evaluated("--ckpt", model, *data)["tracks"]["a"]
    assert {stem: row["sdr"] for stem, row in scores.items()} == pytest.approx(
        {
            "vocals": snr(stems["vocals"], 0.25 * mixture),
            "accompaniment": snr(mixture - stems["vocals"], 0.75 * mixture),
        },
        abs=1e-3,
    )


def test_what_separate_writes_scores_like_the_model(tmp_path, data, evaluated):
    model = gain_model(tmp_path / "m.safetensors", 0.25, action="rectify")
    songs = {name: sum(noise_stems(FOUR, seed=i).values()) for i, name in enumerate("ab")}
    write_stems(tmp_path / "songs", songs)
    assert run("separate", tmp_path / "songs", "-o", tmp_path / "out", "--model", model) == 0
    scores = evaluated("--ckpt", model, "--estimates", tmp_path / "out", *data)
    assert scores["others"][0]["retention"]["accompaniment"]["sdr"] == pytest.approx(100, abs=0.01)


def test_stems_without_references_are_named(tmp_path, data, evaluated, refused, capsys):
    both = gain_model(tmp_path / "both.safetensors", 1, 1, 1, stems=("harp", "bass", "vocals"))
    assert list(evaluated("--ckpt", both, *data)["summary"]) == ["vocals", "bass"]
    assert "not scoring harp" in capsys.readouterr().err
    harp = gain_model(tmp_path / "harp.safetensors", stems=("harp",))
    assert "gives harp" in refused("--ckpt", harp, *data)


def test_several_models_stand_side_by_side(tmp_path, data, evaluated, capsys):
    paths = [gain_model(tmp_path / n / "m.safetensors", g) for n, g in (("x", 0.25), ("y", 0.1))]
    scores = evaluated("--ckpt", paths[0], "--ckpt", paths[1], *data)
    [other] = scores["others"]
    assert (scores["name"], other["name"]) == ("x/m.safetensors", "y/m.safetensors")
    percent = 100 * other["summary"]["vocals"]["sdr"] / scores["summary"]["vocals"]["sdr"]
    assert other["retention"]["vocals"]["sdr"] == pytest.approx(percent)
    assert f" {percent:.0f}% " in capsys.readouterr().out


def test_no_percentage_of_a_score_near_zero_is_printed(tmp_path, data, evaluated, capsys):
    paths = [gain_model(tmp_path / f"{gain}.safetensors", gain) for gain in (0.02, 0.03)]
    scores = evaluated("--ckpt", *paths, *data, "--metrics", "sdr")
    assert 0 < scores["summary"]["vocals"]["sdr"] < 1
    shown = [line.split() for line in capsys.readouterr().out.splitlines() if "%" in line]
    assert [row[0] for row in shown] == ["accompaniment"]


def test_overlap_and_cost_stand_beside_the_scores(tmp_path, data, evaluated, capsys):
    configs = {"full": tiny_roformer_config(), "wsa": tiny_roformer_config(window=4, sinks=2)}
    paths = [stored(tmp_path / f"{n}.safetensors", random_model(c)) for n, c in configs.items()]
    args = "--ckpt", *paths, *data, "--limit", 1, "--metrics", "sdr"
    scores = evaluated(*args)
    assert scores["cost"]["passes"] == 2 > scores["others"][0]["cost"]["passes"]
    assert "overlaps differ" in "".join(capsys.readouterr())
    scores = evaluated(*args, "--overlap", 512 / RATE)
    for system in scores, *scores["others"]:
        assert system["cost"]["overlap_seconds"] == 512 / RATE
        assert system["cost"]["passes"] == pytest.approx(2048 / (2048 - 512))
    printed = "".join(capsys.readouterr())
    assert f"{512 / RATE:.2f} s" in printed and "overlaps differ" not in printed


def test_oracle_references_are_fed_and_labelled(tmp_path, data, evaluated, refused, capsys):
    model = gain_model(tmp_path / "m.safetensors", 0.9, action="reference")
    scores = evaluated("--ckpt", model, *data, "--oracle-references", "--report", tmp_path)
    assert scores["summary"]["vocals"]["sdr"] == pytest.approx(20, abs=1e-3)
    assert scores["oracle_reference"] is True
    for text in (scores["name"], capsys.readouterr().out, (tmp_path / "index.html").read_text()):
        assert text.count("m.safetensors") == text.count("m.safetensors (oracle reference)") > 0
    blind = gain_model(tmp_path / "blind.safetensors")
    assert "takes no references" in refused("--ckpt", blind, *data, "--oracle-references")


def test_a_run_lends_its_data_settings(tmp_path, evaluated, capsys):
    for name in ("amy_1_01", "khair_1_01", "tammy_1_01"):
        write_stems(tmp_path / "mir", {name: noise_stems(channels=2)["vocals"]})
    own = {"root": str(tmp_path / "mir"), "mir1k_split": "tammy"}
    args = "--ckpt", saved_run(tmp_path / "run", toy(0.5, channels=1), own), "--metrics", "sdr"
    assert list(evaluated(*args)["tracks"]) == ["tammy_1_01"]
    (tmp_path / "mir").rename(tmp_path / "moved")
    assert list(evaluated(*args, "--data", tmp_path / "moved")["tracks"]) == ["tammy_1_01"]
    assert "may have trained" not in capsys.readouterr().err
    scores = evaluated(*args, "--data", tmp_path / "moved", "--mir1k-split", "singers")
    assert len(scores["tracks"]) == 2 and "may have trained" in capsys.readouterr().err


def test_a_run_is_not_scored_on_its_training_songs_by_default(tmp_path, data, evaluated):
    folder = saved_run(tmp_path / "run", toy(0.5, channels=1), {"root": str(data[1] / "test")})
    scores = evaluated("--ckpt", folder)
    assert (scores["protocol"]["split"], len(scores["tracks"])) == ("valid", 1)


@pytest.mark.parametrize(
    ("args", "words"),
    [
        (["--whole"], "--whole"),
        (["--overlap", "9"], "overlap"),
        (["--window", "10"], "needs a RoFormer"),
        (["--model-config", "a.yaml", "b.yaml"], "one --model-config for each"),
    ],
)
def test_options_that_do_not_suit_the_model(tmp_path, data, refused, args, words):
    assert words in refused("--ckpt", gain_model(tmp_path / "m.safetensors"), *data, *args)


def test_nothing_to_score_or_nothing_to_score_on(tmp_path, refused):
    assert "--ckpt MODEL or --estimates DIR" in refused()
    assert "--data" in refused("--ckpt", gain_model(tmp_path / "m.safetensors"))


def test_the_window_sweep(tmp_path, data, evaluated, capsys):
    model = random_model(tiny_roformer_config())
    path = stored(tmp_path / "m.safetensors", model)
    scores = evaluated("--ckpt", path, *data, "--limit", 1, "--window", "4")
    [narrow] = scores["others"]
    assert narrow["name"] == "m.safetensors W=4"
    stems = noise_stems(FOUR)
    windowed = model_from_arrays(dataclasses.replace(model.config, window=4), arrays_of(model))
    # The full model's overlap, half a chunk, and not the windowed one's own.
    estimate = Separator(windowed).separate(sum(stems.values()), RATE, overlap_seconds=1024 / RATE)
    sdr = narrow["summary"]["vocals"]["sdr"]
    assert sdr == pytest.approx(snr(stems["vocals"], estimate["vocals"]), abs=1e-5)
    assert abs(sdr - scores["summary"]["vocals"]["sdr"]) > 1e-3
    attention, whole = narrow["flop_reduction"].values()
    assert attention == 33 / 4 and 1 < whole < 1.5
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["m.safetensors", "W=4", f"{sdr:.2f}", "8.2x", f"{whole:.2f}x"] in rows


@pytest.mark.slow
def test_a_pytorch_checkpoint_with_its_yaml(tmp_path, evaluated):
    case = REFERENCE / "mel_stereo"
    (tmp_path / "m.ckpt").write_bytes((case / "model.ckpt").read_bytes())
    stems = noise_stems(channels=2, samples=RATE // 2)
    write_stems(tmp_path / "data/test/a", stems)
    args = "--ckpt", tmp_path / "m.ckpt", "--model-config", case / "config.yaml"
    sdr = evaluated(*args, "--data", tmp_path / "data")["summary"]["vocals"]["sdr"]
    separator = jaxsep.load(case / "model.ckpt", case / "config.yaml")
    estimate = separator.separate(sum(stems.values()), RATE)["vocals"]
    assert sdr == pytest.approx(snr(stems["vocals"], estimate), abs=1e-5)


def test_other_beside_vocals_is_scored_as_the_instrumental_unless_overruled(
    tmp_path, data, evaluated, monkeypatch
):
    training = {"instruments": ["other", "vocals"], "target_instrument": "other"}
    yaml = edited_yaml(TINY_YAML, tmp_path / "a.yaml", training=training)
    # In place of the network, so that the scores are known.
    monkeypatch.setattr(
        Separator, "separate", lambda self, mix, *_, **__: {self.stems[0]: 0.75 * mix}
    )
    stems = noise_stems(FOUR)
    mixture = sum(stems.values())
    for suffix, stem, reference in [
        ("", "instrumental", mixture - stems["vocals"]),
        (":stems=other", "other", stems["other"]),
    ]:
        scores = evaluated("--ckpt", f"{PLAIN}{suffix}", "--model-config", yaml, *data)
        expected = snr(reference, 0.75 * mixture)
        assert scores["tracks"]["a"][stem]["sdr"] == pytest.approx(expected, abs=1e-3)


def test_a_vocal_and_an_instrumental_model_are_compared_stem_by_stem(
    tmp_path, data, evaluated, capsys
):
    vocal = gain_model(tmp_path / "v.safetensors", 0.25, stems=("Vocals",))
    other = gain_model(tmp_path / "i.safetensors", 0.75, stems=("Instrumental",))
    scores = evaluated("--ckpt", vocal, other, *data)["others"][0]
    for stem in ("instrumental", "vocals"):
        assert scores["retention"][stem]["sdr"] == pytest.approx(100, abs=0.01)
    assert "instrumental" not in capsys.readouterr().out


@pytest.mark.parametrize(
    ("rest", "held", "scored"),
    [("wet", ("dry", "wet"), "wet"), ("other", ("dry", "other", "bass"), "no_dry")],
)
def test_a_named_rest_is_scored_against_all_the_rest(rest, held, scored, tmp_path, evaluated):
    model = gain_model(tmp_path / "m.safetensors", 0.25, stems=("dry",), rest=rest)
    scores = evaluated("--ckpt", model, *write_case(tmp_path, {"a": 3}, held)[:2])["summary"]
    stems = noise_stems(held)
    mixture = sum(stems.values())
    expected = snr(mixture - stems["dry"], 0.75 * mixture)
    assert scores[scored]["sdr"] == pytest.approx(expected, abs=1e-3)


def test_a_four_stem_models_other_is_not_scored_against_an_instrumental(tmp_path):
    model = gain_model(tmp_path / "m.safetensors", 0.25, stems=FOUR)
    data = write_case(tmp_path, {"a": 3}, ("vocals", "other"))[1]
    scored = jaxsep.evaluate(model, [data], metrics="sdr")["summary"]
    assert set(scored) == {"vocals", "accompaniment"}
    assert "other" in jaxsep.evaluate(model, data, metrics="sdr", literal_other=True)["summary"]
