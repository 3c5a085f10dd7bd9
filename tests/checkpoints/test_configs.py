"""The community's YAML, the search for it, and what is inferred without one."""

import dataclasses
import shutil

import pytest

from jaxsep.checkpoints.catalogue import PUBLISHED
from jaxsep.checkpoints.load import load_model
from jaxsep.checkpoints.model_file import open_model_file
from jaxsep.checkpoints.torch.guess import guess_config
from jaxsep.checkpoints.torch.layout import layout_of
from jaxsep.checkpoints.torch.msst_config import config_from_yaml
from jaxsep.checkpoints.torch.safe_yaml import read_yaml
from jaxsep.errors import UserError
from jaxsep.models.roformer.bands import bands_of, mel_bands
from tests.checkpoints.helpers import PLAIN, TINY_YAML, edited_yaml, refusal
from tests.helpers import REFERENCE

MEL, BS = REFERENCE / "mel_stereo", REFERENCE / "bs_stereo"


def layout(case):
    with open_model_file(case / "model.ckpt") as file:
        return layout_of({name: tensor.shape for name, tensor in file.tensors.items()})


def config(case, path=None):
    return config_from_yaml(read_yaml(path or case / "config.yaml"), layout(case))


@pytest.fixture
def edited(tmp_path):
    return lambda case, **edits: edited_yaml(case / "config.yaml", tmp_path / "c.yaml", **edits)


@pytest.mark.parametrize(
    ("case", "fields"),
    [
        ("mel_stereo", {"norm": "each", "mask_hidden_layers": 2, "hop": 55, "chunk_size": 3300}),
        ("mel_mono_deep", {"channels": 1, "sample_rate": 16000, "time_depth": 2, "zero_dc": False}),
        ("mel_linear_attention", {"linear_depth": 1, "stems": ("vocals",), "window": None}),
        ("bs_stereo", {"mask_hidden_layers": 1, "win_length": 200, "stft_normalized": True}),
        (
            "bs_four_stems_skip",
            {"stems": ("drums", "bass", "other", "vocals"), "mask_expansion": 2, "norm": "final"},
        ),
    ],
)
def test_the_yaml_sets_the_config(case, fields):
    assert fields.items() <= dataclasses.asdict(config(REFERENCE / case)).items()


def test_omitted_keys_take_the_defaults_of_the_models_own_class(edited):
    omitted = {"attn_dropout": ..., "mask_estimator_depth": ...}
    bs = config(BS, edited(BS, model=omitted))
    assert (bs.attention_dropout, bs.mask_hidden_layers) == (0, 1)
    case = REFERENCE / "mel_mono_deep"
    mel = config(case, edited(case, model=omitted))
    assert (mel.attention_dropout, mel.mask_hidden_layers) == (0.1, 1)


def test_mel_bands_follow_the_models_rate_and_audio_follows_its_own(edited):
    result = config(MEL, edited(MEL, audio={"sample_rate": 16000}))
    assert result.sample_rate == 16000
    assert result.bands == mel_bands(44100, 256, 10) != mel_bands(16000, 256, 10)


def test_the_chunk_for_inference_comes_first(edited):
    assert config(MEL, edited(MEL, inference={"chunk_size": 5500})).chunk_size == 5500
    assert config(MEL, edited(MEL, audio={"chunk_size": ...})).chunk_size == 352800


def test_keys_that_cannot_change_the_result_pass(edited):
    harmless = {"flash_attn": True, "dim_freqs_in": 7, "sage_attention": True, "use_pope": False}
    path = edited(MEL, model=harmless, training={"lr": "1e-5"}, augmentations={"enable": True})
    assert config(MEL, path) == config(MEL)


@pytest.mark.parametrize(
    "form",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("instrument: vocals", "instrument: Vocals.").encode(),
        lambda text: text.encode("utf-16-be"),
        lambda text: ("# réglages\n" + text).replace("\n", "\t\r\n").encode("cp1252"),
        lambda text: text.replace("!!python/tuple", "").encode(),
        lambda text: text.replace("dim: 16", "dim: '16'").replace("0.0", "0e-5").encode(),
        lambda text: text.replace("256\n", "*n\n").replace("fft: *n", "fft: &n 256").encode(),
        lambda text: text.replace(
            "model:", "model:\n  stft_window_fn: !!python/name:torch.hann_window"
        ).encode(),
    ],
)
def test_a_yaml_in_an_unusual_form(form, tmp_path):
    (tmp_path / "c.yaml").write_bytes(form((BS / "config.yaml").read_text()))
    assert config(BS, tmp_path / "c.yaml") == config(BS)


@pytest.mark.parametrize(
    ("case", "section", "changes", "cause"),
    [
        (MEL, "model", {"stereo": False}, "model.stereo is false, but the weights need true"),
        (BS, "model", {"stereo": ...}, "model.stereo is false by default"),
        (REFERENCE / "mel_mono_deep", "model", {"stereo": True}, "model.stereo is true, but"),
        (MEL, "model", {"mask_estimator_depth": 3}, "estimator_depth is 3, but the weights need 2"),
        (BS, "model", {"mask_estimator_depth": 1}, "estimator_depth is 1, but the weights need 2"),
        (MEL, "model", {"time_transformer_depth": ...}, "time_transformer_depth is 2 by default"),
        (MEL, "model", {"num_bands": 12}, "model.num_bands is 12, but the weights need 10"),
        (MEL, "model", {"sample_rate": 8000}, "model.sample_rate"),
        (BS, "model", {"freqs_per_bands": (64, 65)}, "model.freqs_per_bands"),
        (BS, "model", {"stft_n_fft": 512}, "model.stft_n_fft is 512, but the weights need 256"),
        (BS, "model", {"use_pope": True}, "model.use_pope"),
        (BS, "model", {"stft_window_fn": "torch.hamming_window"}, "model.stft_window_fn"),
        (BS, "model", {"rope_theta": 500}, "model.rope_theta is unknown"),
        (BS, "model", {"zero_cd": False}, "Did you mean 'zero_dc'?"),
        (BS, "model", {"heads": "many"}, "model.heads"),
        (BS, "model", {"depth": 10**9}, "model.depth is past the limit"),
        (MEL, "model", {"stft_n_fft": 2**40}, "model.stft_n_fft is past the limit"),
        (BS, "audio", {"chunk_size": 10**12}, "chunk_size is past the limit"),
        (BS, "audio", {"sample_rate": 10**7}, "sample_rate is past the limit"),
        (BS, "training", {"target_instrument": None, "instruments": list("abc")}, "names 3"),
        (BS, "training", {"target_instrument": "../x"}, "cannot be a file name"),
    ],
)
def test_a_wrong_option_is_named(case, section, changes, cause, edited):
    assert cause in refusal(case / "model.ckpt", edited(case, **{section: changes}))


def test_the_other_kind_of_roformers_config():
    assert "Band-Split (BS) RoFormer's config, but the weights are Mel-Band" in refusal(
        MEL / "model.ckpt", BS / "config.yaml"
    )
    assert "but the weights are Band-Split" in refusal(BS / "model.ckpt", MEL / "config.yaml")


LAUGHS = "a0: &a0 {x: 1}\n" + "".join(
    f"a{n + 1}: &a{n + 1} {{<<: [*a{n}, *a{n}, *a{n}]}}\n" for n in range(40)
)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no `model:` section"),
        ("model: [1]", "must be a section"),
        ("model:\n\tdim: 4", "line 2: not valid YAML"),
        ("model: {act: gelu}", "describes no RoFormer"),
        ("a: 2020-13-45", "not valid YAML"),
        ("[" * 600, "not valid YAML"),
        ("a: &a [*a]", "aliases"),
        (LAUGHS, "aliases"),
        ("#" * 200_000, "too large"),
    ],
    ids=range(9),
)
def test_a_yaml_that_is_no_config(text, cause, tmp_path):
    (tmp_path / "c.yaml").write_text(text)
    assert cause in refusal(PLAIN, tmp_path / "c.yaml")


def test_a_yaml_runs_no_code(tmp_path):
    (tmp_path / "c.yaml").write_text(f"model: !!python/object/apply:os.mkdir ['{tmp_path}/ran']")
    assert "line 1: !!python/object/apply:os.mkdir" in refusal(PLAIN, tmp_path / "c.yaml")
    assert not (tmp_path / "ran").exists()


@pytest.fixture
def checkpoint(tmp_path, caplog):
    caplog.set_level("INFO", "jaxsep")
    return shutil.copy(PLAIN, tmp_path / "sdr_12.97.ckpt")


def yaml_for(stem, path, **model):
    return edited_yaml(TINY_YAML, path, training={"target_instrument": stem}, model=model)


@pytest.mark.parametrize("name", ["sdr_12.97.yaml", "SDR_12.97.YML", "sdr_12.97.ckpt.yaml"])
def test_the_yaml_of_the_same_name_is_found_before_config_yaml(name, checkpoint, caplog):
    yaml_for("bass", checkpoint.with_name(name))
    yaml_for("drums", checkpoint.with_name("config.yaml"))
    assert load_model(checkpoint).config.stems == ("bass",)
    assert name in caplog.text


def test_a_named_yaml_comes_first_and_a_wrong_one_of_the_same_name_is_an_error(checkpoint):
    yaml_for("bass", checkpoint.with_suffix(".yaml"), dim=8)
    assert load_model(checkpoint, TINY_YAML).config.stems == ("vocals",)
    with pytest.raises(UserError, match=r"97\.yaml: model\.dim is 8"):
        load_model(checkpoint)


def test_config_yaml_is_used_only_if_it_fits(checkpoint, caplog):
    shared = yaml_for("drums", checkpoint.with_name("config.yaml"))
    assert load_model(checkpoint).config.stems == ("drums",)
    assert f"Using {shared}" in caplog.text
    yaml_for("drums", shared, dim=8)
    assert load_model(checkpoint).config.stems == ("vocals",)
    assert f"Not using {shared}: model.dim is 8" in caplog.text


def test_config_yaml_that_fits_but_cannot_be_honoured_is_an_error(checkpoint):
    yaml_for("drums", checkpoint.with_name("config.yaml"), rope_theta=500)
    with pytest.raises(UserError, match="rope_theta"):
        load_model(checkpoint)


@pytest.mark.parametrize(
    "path", sorted(REFERENCE.glob("*/config.yaml")), ids=lambda p: p.parent.name
)
def test_shapes_tell_all_but_what_is_logged_as_assumed(path):
    guessed, stated = guess_config(layout(path.parent), "a"), config(path.parent)
    assumed = ("hop", "win_length", "stft_normalized", "zero_dc", "skip_connection", "chunk_size")
    fields = {name: getattr(stated, name) for name in (*assumed, "stems")}
    assert dataclasses.replace(guessed, **fields) == stated
    assert len(guessed.stems) == len(stated.stems)


@pytest.mark.parametrize("name", ["wsa-vocals", "kim-vocals", "viperx-vocals"])
def test_the_published_shapes_alone_give_the_published_config(name):
    rows = (REFERENCE / "tensor-shapes" / f"{name}.tsv").read_text().splitlines()
    shapes = {key: tuple(map(int, shape.split("x"))) for key, shape in map(str.split, rows)}
    stated = PUBLISHED[name].config
    expected = dataclasses.replace(stated, bands=bands_of(stated), zero_dc=True)
    assert guess_config(layout_of(shapes), name) == expected


def test_the_published_wsa_layout_loads_without_a_yaml_and_says_what_it_assumed(caplog):
    result = load_model(REFERENCE / "wsa_published_layout" / "model.ckpt").config
    assert (result.window, result.sinks, result.hop, result.n_fft) == (10, 8, 441, 2048)
    assert (result.sample_rate, result.channels, len(result.bands)) == (44100, 2, 60)
    assumed = caplog.text.partition("Assumed")[2]
    assert all(words in assumed for words in ("hop 441", "window 10", "vocals", "--model-config"))


def test_a_mono_band_split_model_is_told_by_its_odd_band():
    mono = dataclasses.replace(layout(BS), features=(8, 8, 18))
    result = guess_config(mono, "a")
    assert (result.channels, result.n_fft, result.bands) == (1, 32, ((0, 4), (4, 8), (8, 17)))


def test_unknown_mel_bands_are_not_guessed():
    with pytest.raises(UserError, match="--model-config"):
        guess_config(dataclasses.replace(layout(MEL), features=(100,) * 10), "a")
