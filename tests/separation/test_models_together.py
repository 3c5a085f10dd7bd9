"""Stems by their names, ensembles of unlike models, single heads, and chains."""

from pathlib import Path

import numpy as np
import pytest

import jaxsep
from jaxsep.checkpoints.exported import save_model
from jaxsep.models.registry import create_model
from jaxsep.separation.chain import Chain, Link
from jaxsep.separation.chunks import Options
from jaxsep.separation.runner import Runner
from tests.helpers import noise, snr, tiny_roformer_config
from tests.separation.helpers import heard, song, toy

FOUR = ("drums", "bass", "other", "vocals")


@pytest.fixture
def gains(separate):
    """Runs the command on a song, and gives each written stem as a multiple of it."""
    audio = song("song.wav")
    for name, model in {
        "inst": toy(0.65, stems=("Instrumental",)),
        "four": toy(0.1, 0.2, 0.3, 0.4, stems=FOUR),
        "karaoke": toy(0.8, stems=("lead_vocals",), rest="backing"),
        "dereverb": toy(0.5, stems=("noreverb",), rest="reverb", chunk_size=700),
        "denoise": toy(0.9, stems=("dry",), rest="other"),
    }.items():
        save_model(f"{name}.safetensors", model)
    count = iter(range(99))

    def run(*flags, model="toy.safetensors"):
        folder = f"out{next(count)}"
        separate("song.wav", *flags, model=model, output=folder)
        stems = {path.stem: heard(path) for path in Path(folder).rglob("*.wav")}
        found = {
            name: round(float(np.vdot(x, audio) / np.vdot(audio, audio)), 4)
            for name, x in stems.items()
        }
        for name, stem in stems.items():
            np.testing.assert_allclose(stem, found[name] * audio, atol=1e-5)
        return found

    return run


def test_a_models_second_stem_has_its_name(gains):
    assert gains(model="dereverb.safetensors") == {"noreverb": 0.5, "reverb": 0.5}
    assert gains(model="inst.safetensors") == {"Instrumental": 0.65, "vocals": 0.35}


@pytest.mark.parametrize("name", ["instrumental", "ACCOMPANIMENT", "No_Vocals"])
def test_the_instrumental_answers_to_all_its_names(gains, name):
    assert gains("--stems", f"{name},accompaniment") == {name.lower(): 0.75}
    assert [*gains("--stems", name, model="inst.safetensors").values()] == [0.65]


def test_released_names_work_in_stems_and_as_keys(gains):
    assert gains("--stems", "no_other", model="inst.safetensors") == {"no_other": 0.35}
    stems = jaxsep.load("inst.safetensors").separate(noise(2, 100), 8000)
    assert list(stems) == ["Instrumental", "vocals"]
    assert stems["other"] is stems["accompaniment"] is stems["Instrumental"]
    assert stems["no_other"] is stems["vocals"]
    stems = jaxsep.load("dereverb.safetensors").separate(noise(2, 100), 8000)
    assert stems["no_noreverb"] is stems["reverb"]


def test_a_vocal_and_an_instrumental_model_are_averaged(gains, separate):
    assert gains("--model", "inst.safetensors") == {"Instrumental": 0.7, "vocals": 0.3}
    both = gains("--model", "toy.safetensors", model="inst.safetensors")
    assert both == {"vocals": 0.3, "accompaniment": 0.7}
    with_four = gains("--model", "four.safetensors", model="inst.safetensors")
    assert with_four == {"vocals": 0.375, "accompaniment": 0.625}
    flags = "song.wav", "--model", "four.safetensors"
    assert "share no stem" in separate(*flags, model="denoise.safetensors", status=2)


def test_a_missing_stem_suggests_a_model_before_any_download(separate):
    song("song.wav")
    for model in ("toy.safetensors", "kim-vocals"):
        message = separate("song.wav", "--stems", "drums", model=model, status=2)
        assert "Use --model zfturbo-4stem" in " ".join(message.split())


def test_only_the_heads_that_are_asked_for_are_computed(monkeypatch):
    separator = jaxsep.Separator(create_model(tiny_roformer_config(stems=FOUR)))
    audio, heads, one_pass = noise(1, 2048) + 0.2, [], Runner.one_pass
    monkeypatch.setattr(
        Runner, "one_pass", lambda run, *a: heads.append(len(run.model.heads)) or one_pass(run, *a)
    )
    every = separator.separate(audio, 8000)
    some = separator.separate(audio, 8000, stems=["accompaniment", "other"])
    assert heads == [4, 2]
    assert snr(every["other"], some["other"]) > 100
    assert snr(audio - every["vocals"], some["accompaniment"]) > 100


def test_a_chain_runs_each_model_on_the_vocals_of_the_last(gains):
    chain = "--then", "karaoke.safetensors", "--then", "dereverb.safetensors"
    assert gains(*chain, model="inst.safetensors") == {
        **{"Instrumental": 0.65, "vocals": 0.35},
        **{"lead_vocals": 0.28, "backing": 0.07},
        **{"noreverb": 0.14, "reverb": 0.14},
    }


def test_a_chain_takes_a_named_stem_and_keeps_names_apart(gains):
    chain = "--then", "Drums=denoise.safetensors", "--then", "bass=toy.safetensors:stems=a,b"
    assert gains(*chain, model="four.safetensors") == {
        **dict(zip(FOUR, (0.1, 0.2, 0.3, 0.4), strict=True)),
        **{"dry": 0.09, "drums_other": 0.01, "a": 0.05, "b": 0.15},
    }
    rest = gains(
        "--then", "no_drums=toy.safetensors:stems=a", "--stems", "a", model="four.safetensors"
    )
    assert rest == {"a": 0.225}


def test_a_chain_runs_only_what_leads_to_the_stems(gains, passes, separate):
    chain = "--then", "karaoke.safetensors", "--then", "dereverb.safetensors"
    assert gains(*chain, "--stems", "backing,no_vocals") == {"backing": 0.05, "accompaniment": 0.75}
    assert {rows.shape[-1] for rows in passes} == {1000}
    assert "'reverb'" in separate("song.wav", *chain, "--stems", "reverbs", status=2)
    assert "no stem 'drums'" in separate("song.wav", "--then", "drums=toy.safetensors", status=2)


def test_a_chain_is_another_recipe(gains, separate):
    separate("song.wav")
    assert "1 separated" in separate("song.wav", "--then", "karaoke.safetensors")
    assert "1 skipped" in separate("song.wav", "--then", "karaoke.safetensors")


def test_a_chain_gives_what_its_models_do_in_turn_and_checks_each_on_its_own_input(monkeypatch):
    first = toy(0.5, action="rectify")
    second = toy(0.5, action="left", stems=("lead",), sample_rate=11025)
    audio, seen = noise(2, 20000), []
    chain = Chain([Link([Runner(first)]), Link([Runner(second)])], Options(), ["lead"])
    blocks = np.array_split(audio[None], 7, axis=-1)
    vocals = jaxsep.Separator(first).separate(audio, 8000)["vocals"]
    wanted = jaxsep.Separator(second).separate(vocals, 8000)["lead"]
    assert snr(wanted, np.concatenate([*chain.stream(blocks, 8000)], axis=-1)[0]) > 100

    monkeypatch.setattr(Runner, "settle", lambda _, read, rate: seen.append(np.hstack([*read()])))
    chain.settle(lambda: [audio], 8000)
    assert seen[0].min() < -0.1 and seen[1].min() >= 0 and seen[1].shape == (2, 16000)
