"""The community's checkpoints: what their stems are called, their YAMLs, and their variants."""

import shutil

import numpy as np
import pytest

import jaxsep
from jaxsep.checkpoints.load import is_bundled, load_model, model_identity
from jaxsep.checkpoints.safetensors_file import write_safetensors
from jaxsep.checkpoints.torch.layout import layout_of
from jaxsep.checkpoints.torch.msst_config import config_from_yaml, features_of
from jaxsep.checkpoints.torch.msst_options import parse_options
from jaxsep.checkpoints.torch.msst_stems import stem_names
from jaxsep.checkpoints.torch.safe_yaml import read_yaml
from jaxsep.cli.main import main
from jaxsep.errors import UserError
from jaxsep.stems import outputs_of
from tests.checkpoints.helpers import PLAIN, TINY_YAML, edited_yaml, expected_tensors, refusal
from tests.helpers import ROOT

COMMUNITY = ROOT.parent / "shared" / "reference" / "community-configs"
ATTENTION = "layers.0.0.layers.0.0"
VARIANTS = {
    "PoPE": f"{ATTENTION}.pope_embed.bias",
    "value residual": f"{ATTENTION}.to_value_residual_mix.weight",
    "shared biases": "linear_62_bias_0",
    "HyperACE": "mask_estimators.0.segm.backbone.stem.conv.weight",
    "FNO": "mask_estimators.0.to_freqs.0.0.fno_blocks.convs.0.bias",
    "LoRA": f"{ATTENTION}.to_qkv.lora_A",
}


def given(config):
    """The stems that separating gives by default."""
    outputs = outputs_of(config.stems, config.rest)
    return " / ".join(x.name for x in outputs if len(config.stems) == 1 or not x.is_rest)


@pytest.fixture
def checkpoint(tmp_path):
    return shutil.copy(PLAIN, tmp_path / "ep_9.5.ckpt")


def write_yaml(path, target, instruments=None, **model):
    training = {"instruments": instruments, "target_instrument": target}
    return edited_yaml(TINY_YAML, path, training=training, model=model)


@pytest.fixture
def instrumental(checkpoint):
    write_yaml(checkpoint.with_suffix(".yaml"), "other", ["other", "vocals"])
    return checkpoint


@pytest.mark.parametrize(
    ("instruments", "target", "names", "warning"),
    [
        (["other", "vocals"], "other", "instrumental / vocals", "read as the instrumental"),
        (["Vocals", "Other"], "other", "instrumental / Vocals", "read as the instrumental"),
        (["vocals", "other"], "vocals", "vocals / accompaniment", ""),
        (["Vocals", "Instrumental"], "Vocals", "Vocals / accompaniment", ""),
        (["vocals", "bass", "drums", "other"], "other", "other / no_other", ""),
        (["reverb", "noreverb"], "noreverb", "noreverb / reverb", ""),
        (["Lead", "Back"], "Lead", "Lead / Back", ""),
        (["crowd", "other"], "crowd", "crowd / other", ""),
        (["Instrumental", "Vocals"], None, "Instrumental / Vocals", "the first, 'Instrumental'"),
    ],
)
def test_the_yaml_names_both_stems(instruments, target, names, warning, tmp_path, caplog):
    model = load_model(PLAIN, write_yaml(tmp_path / "a.yaml", target, instruments))
    assert given(model.config) == names
    assert warning in caplog.text and (":stems=" in caplog.text) == bool(warning)


def test_other_is_the_instrumental_as_the_second_of_two_heads():
    assert stem_names(["vocals", "other"], None, 2, print) == ("vocals", "instrumental")


def test_the_user_overrules_the_reading(instrumental, caplog):
    model = jaxsep.load(f"{instrumental}:stems=no_drums_bass, drums and bass").model
    assert given(model.config) == "no_drums_bass / drums and bass"
    assert given(load_model(f"{instrumental}:stems=other").config) == "other / no_other"
    assert "instrumental" not in caplog.text
    specs = [instrumental, f"{instrumental}:stems=a", f"{instrumental}:stems=b"]
    assert len(set(map(model_identity, specs))) == 3
    assert is_bundled("small:stems=a")


@pytest.mark.parametrize(
    ("names", "cause"),
    [("", "at least one"), ("a,b,c", "3 named"), ("a,A", "twice"), ("a/b", "file name")],
)
def test_names_that_cannot_be(names, cause, instrumental):
    with pytest.raises(UserError, match=f"ep_9.5.ckpt.*{cause}"):
        load_model(f"{instrumental}:stems={names}")


@pytest.mark.parametrize("output", ["out.safetensors", "out.ckpt"])
@pytest.mark.parametrize(
    ("suffix", "names"),
    [
        ("", "instrumental / vocals"),
        (":stems=dry,wet", "dry / wet"),
        (":stems=other,vocals", "other / vocals"),
    ],
)
def test_converting_keeps_the_names(output, suffix, names, instrumental, tmp_path):
    assert main(["convert", f"{instrumental}{suffix}", "-o", str(tmp_path / output)]) == 0
    assert given(load_model(tmp_path / output).config) == names
    # Version 0.1.0 reads only a file that has no such field.
    assert suffix or b"rest" not in (tmp_path / output).read_bytes()
    assert given(load_model(f"{tmp_path / output}:stems=bass").config) == "bass / no_bass"


@pytest.mark.parametrize("name", ["config_ep_9.5.yaml", "EP_9.5_config.yml", "ep_9.5-Config.yaml"])
def test_config_before_or_after_the_name_is_found_first(name, checkpoint):
    for file, stem in [(name, "bass"), ("config.yaml", "drums"), ("a.yaml", "piano")]:
        write_yaml(checkpoint.with_name(file), stem)
    assert load_model(checkpoint).config.stems == ("bass",)


def test_the_only_yaml_that_fits_is_taken_and_several_are_listed(checkpoint, caplog):
    folder, identities = checkpoint.parent, [model_identity(checkpoint)]
    write_yaml(folder / "wider.yaml", "drums", dim=8)
    (folder / "broken.yml").write_text("a: [")
    (folder / "folder.yaml").mkdir()
    assert model_identity(checkpoint) == identities[0]
    for hop in (2, 3):
        write_yaml(folder / "theirs.yaml", "bass", stft_hop_length=hop)
        identities.append(model_identity(checkpoint))
    assert len(set(identities)) == 3
    shutil.copy(folder / "theirs.yaml", folder / "twin.yaml")
    config = load_model(checkpoint).config
    assert (config.stems, config.hop) == (("bass",), 3) and "theirs.yaml" in caplog.text

    write_yaml(folder / "twin.yaml", "piano")
    message = refusal(checkpoint)
    assert "theirs.yaml, twin.yaml." in message and "--model-config" in message


def test_converting_never_replaces_a_yaml_that_was_found(checkpoint, capsys):
    found = write_yaml(checkpoint.with_name("theirs.yaml"), "bass")
    assert main(["convert", str(checkpoint), str(found.with_suffix(".ckpt")), "--overwrite"]) == 2
    assert "belongs to the model being read" in capsys.readouterr().err


@pytest.mark.parametrize(("variant", "tensor"), VARIANTS.items())
def test_a_variant_is_refused_by_its_name(variant, tensor, tmp_path):
    path = tmp_path / "m.safetensors"
    write_safetensors(path, expected_tensors() | {tensor: np.zeros(2, np.float32)}, {})
    for yaml in (None, TINY_YAML):
        assert variant in refusal(path, yaml).replace(str(path), "")


def test_a_file_of_lora_weights_alone():
    with pytest.raises(UserError, match=r"LoRA.*Merge"):
        layout_of({f"base_model.model.{ATTENTION}.to_qkv.lora_A.weight": (2, 4)})


@pytest.mark.parametrize(
    ("key", "variant"),
    [
        ("use_pope", "PoPE"),
        ("use_shared_bias", "shared biases"),
        ("use_value_residual_learning", "value residual"),
    ],
)
def test_a_variant_in_the_yaml_is_refused_by_its_name(key, variant, tmp_path):
    assert variant in refusal(PLAIN, write_yaml(tmp_path / "a.yaml", "vocals", **{key: True}))


# By the number that each file's name begins with.
RIGHT_NAMES = {
    "vocals / accompaniment": [
        *(0, 1, 4, 7, 8, 9, 11, 14, 19, 21, 23, 33, 34, 35, 36, 39, 41, 43, 44, 45, 48, 50, 54),
        *(56, 57, 58, 59, 60, 65, 66, 67, 68, 79, 81, 83, 84, 85, 86, 87),
    ],
    # 10 is viperx's ep_937, whose keys mean something else. Its user is told how to say so.
    "instrumental / vocals": [10, 16, 17, 38, 40, 42, 49, 77, 78, 82],
    "vocals / instrumental": [18, 80, 89],
    "drums / bass / other / vocals": [2, 3, 5, 6, 13, 24, 61, 62, 63],
    "bass / drums / other / vocals / guitar / piano": [51, 88, 91],
    "noreverb / reverb": [28, 29, 30, 31, 53, 74],
    "no reverb / reverb": [20],
    "dry / other": [26, 27, 71, 75, 90],
    "dry / no dry": [72, 73],
    "similarity / difference": [15],
    "no drum-bass / drum-bass": [22],
    "aspiration / other": [25, 64],
    "crowd / other": [32, 70],
    "male / female": [37, 52],
    "karaoke / other": [46],
    "lead / back": [55],
    "instrumental / bleed": [69],
    "guitar / other": [76],
}
# Their YAMLs do not say so: only their weights do.
REFUSED = {12: "value residual", 47: "FNO"}


def shapes_for(section):
    """Those of a checkpoint's tensors that tell its layout, as msst would build them."""
    mel = "num_bands" in section
    model = parse_options(section, mel)
    inner, slot = model.heads * model.dim_head, int(model.linear_transformer_depth > 0)
    shapes = {
        f"layers.{block}.0.norm.gamma" if mel else f"layers.{block}.x": ()
        for block in range(model.depth)
    }
    for layer in range(model.linear_transformer_depth):
        shapes[f"layers.0.0.layers.{layer}.0.temperature"] = ()
    for axis, depth in enumerate(
        (model.time_transformer_depth, model.freq_transformer_depth), slot
    ):
        for layer in range(depth):
            shapes[f"layers.0.{axis}.layers.{layer}.0.to_gates.weight"] = (model.heads, model.dim)
            shapes[f"layers.0.{axis}.layers.{layer}.0.to_qkv.weight"] = (3 * inner, model.dim)
    for band, features in enumerate(features_of(model.bands, 1 + model.stereo)):
        shapes[f"band_split.to_features.{band}.1.weight"] = (model.dim, features)
        for stem, layer in np.ndindex(model.num_stems, model.mask_hidden_layers + 1):
            name = f"mask_estimators.{stem}.to_freqs.{band}.0.{2 * layer}.weight"
            shapes[name] = (model.mlp_expansion_factor * model.dim, model.dim)
    return shapes


@pytest.mark.slow
@pytest.mark.skipif(not COMMUNITY.is_dir(), reason="the community's YAMLs are not at hand")
def test_every_real_yaml_is_refused_by_name_or_gives_the_right_names():
    found = {}
    for path in sorted(COMMUNITY.glob("*.yaml")):
        number, document = int(path.name[:3]), read_yaml(path)
        shapes = shapes_for(document["model"])
        if variant := REFUSED.get(number):
            with pytest.raises(UserError, match=variant):
                layout_of(shapes | {VARIANTS[variant]: (1,)})
        else:
            config = config_from_yaml(document, layout_of(shapes))
            found.setdefault(given(config).lower(), []).append(number)
    assert found == RIGHT_NAMES
