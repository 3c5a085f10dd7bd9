"""Our format, the kinds of MODEL, and `jaxsep convert` in both directions."""

import json
import os
import runpy
import shutil
import subprocess
import sys
import zipfile

import numpy as np
import pytest
import safetensors
import safetensors.numpy

from jaxsep.checkpoints import runs
from jaxsep.checkpoints.exported import read_config, save_model
from jaxsep.checkpoints.load import check_model, load_model, model_identity
from jaxsep.checkpoints.model_file import ModelFile
from jaxsep.checkpoints.torch.convert import save_torch
from jaxsep.checkpoints.torch.msst_config import yaml_of
from jaxsep.checkpoints.torch.roformer_names import from_torch, torch_shapes
from jaxsep.cli.main import main
from jaxsep.errors import UserError
from jaxsep.models.roformer.bands import mel_bands
from jaxsep.models.weights import arrays_of, model_from_arrays
from jaxsep.settings import override, to_dict
from tests.checkpoints.helpers import (
    FIXTURES,
    PLAIN,
    TINY_YAML,
    assert_same_model,
    assert_same_tensors,
    refusal,
    tensors_in,
)
from tests.helpers import REFERENCE, ROOT, noise, tiny_roformer_config


@pytest.fixture(scope="module")
def mel():
    return load_model(REFERENCE / "mel_mono_deep" / "model.ckpt")


@pytest.fixture
def exported(mel, tmp_path):
    save_model(tmp_path / "ours.safetensors", mel)
    return tmp_path / "ours.safetensors"


def test_half_rounds_the_trained_weights_only(mel, exported, tmp_path, capsys):
    half = tmp_path / "half.safetensors"
    assert main(["convert", str(exported), str(half), "--half"]) == 0
    loaded = arrays_of(load_model(half))
    for name, array in arrays_of(mel).items():
        stored = array if name.endswith("frequencies") else np.float16(array)
        np.testing.assert_array_equal(loaded[name], np.float32(stored), strict=True)
    assert half.stat().st_size < 0.6 * exported.stat().st_size
    assert main(["convert", str(exported), str(tmp_path / "half.ckpt"), "--half"]) == 2
    assert "--half is for our format" in capsys.readouterr().err


def changed(model, **fields):
    return model_from_arrays(override(model.config, fields), arrays_of(model))


def metadata_of(path):
    with safetensors.safe_open(path, "numpy") as file:
        return file.metadata()


def convert(*arguments):
    return main(["convert", *map(str, arguments)])


def test_our_format_is_plain_safetensors_with_a_version_and_resolved_bands(mel, exported):
    metadata = metadata_of(exported)
    assert metadata["jaxsep_version"] == "1"
    assert json.loads(metadata["config"])["bands"] == list(map(list, mel_bands(16000, 256, 12)))
    assert_same_tensors(safetensors.numpy.load_file(exported), arrays_of(mel))


def test_our_format_is_told_by_content(mel, exported):
    assert_same_model(load_model(exported.rename(exported.with_suffix(".ckpt"))), mel)


def test_our_file_has_ordinary_permissions(exported):
    (other := exported.with_name("other")).touch()
    assert exported.stat().st_mode == other.stat().st_mode


def test_the_attention_backend_does_not_travel(mel, tmp_path):
    save_model(tmp_path / "a", changed(mel, attention_backend="tpu"))
    assert load_model(tmp_path / "a").config.attention_backend is None


def test_loading_our_format_imports_nothing_slow(exported):
    script = (
        "import sys; from jaxsep.checkpoints.load import *; load_model(sys.argv[1]);"
        "print({'librosa', 'orbax', 'huggingface_hub', 'requests', 'torch'} & sys.modules.keys())"
    )
    assert subprocess.check_output([sys.executable, "-c", script, exported]).strip() == b"set()"


@pytest.mark.parametrize(
    ("entries", "fields", "cause"),
    [
        ({"jaxsep_version": "3", "config": "?"}, {}, "Upgrade jaxsep"),
        ({"jaxsep_version": "one"}, {}, "damaged"),
        ({"config": "{"}, {}, "damaged"),
        ({"config": "[]"}, {}, "group of fields"),
        ({}, {"architecture": "os:system"}, "unknown architecture"),
        ({}, {"depth": 10**9}, "depth is past the limit"),
        ({}, {"depth": 100, "time_depth": 100}, "over 1024 layers"),
        ({}, {"dim": 10**6}, "shape"),
        ({}, {"sinks": 2}, "sink_tokens"),
    ],
)
def test_wrong_metadata(exported, entries, fields, cause):
    metadata = metadata_of(exported)
    metadata["config"] = json.dumps(json.loads(metadata["config"]) | fields)
    path = exported.with_name("edited")
    safetensors.numpy.save_file(safetensors.numpy.load_file(exported), path, metadata | entries)
    assert cause in refusal(path)


def test_our_format_takes_no_yaml(exported):
    assert "carries its own config" in refusal(exported, TINY_YAML)


@pytest.mark.parametrize(
    ("spec", "config", "cause"),
    [
        ("kim-vocal", None, "Did you mean 'kim-vocals'"),
        ("missing.ckpt", None, "no such model file"),
        ("http://127.0.0.1/a.ckpt", None, "Download the model"),
        (FIXTURES, None, "not the folder of a training run"),
        (PLAIN, "missing.yaml", "missing.yaml: there is no such file"),
        ("kim-vocals", TINY_YAML, "carries its own config"),
    ],
)
def test_a_wrong_model_is_found_before_loading(spec, config, cause):
    with pytest.raises(UserError, match=cause):
        check_model(spec, config)


def test_identity_follows_the_weights_and_the_yaml(tmp_path):
    path = shutil.copy(PLAIN, tmp_path / "a.ckpt")
    seen = [model_identity(path)]
    assert model_identity(str(path)) == seen[0]
    for name, text in [("config.yaml", "a: 1"), ("a.yaml", "a: 2"), ("a.yaml", "a: 3")]:
        (tmp_path / name).write_text(text)
        seen.append(model_identity(path))
    seen.append(model_identity(path, TINY_YAML))
    before = path.stat()
    path.write_bytes(path.read_bytes()[::-1])
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    seen += [model_identity(path), model_identity("kim-vocals"), model_identity("wsa-vocals")]
    assert len(set(seen)) == len(seen)


@pytest.mark.parametrize("case", ["mel_mono_deep", "bs_four_stems_skip", "wsa_published_layout"])
def test_there_and_back_changes_nothing(case, tmp_path):
    source, ours, back = REFERENCE / case / "model.ckpt", tmp_path / "a", tmp_path / "new/b.PT"
    assert convert(source, "-o", ours) == 0
    assert convert(ours, back) == 0
    assert_same_tensors(tensors_in(back), tensors_in(source))
    assert_same_model(load_model(back), load_model(ours))


@pytest.mark.parametrize("window", [None, 0, 6])
def test_the_yaml_keeps_the_window_of_a_model_with_sinks(window, tmp_path):
    config = override(load_model(PLAIN, TINY_YAML).config, {"window": window, "sinks": 2})
    model = from_torch(
        config, {name: noise(*shape) for name, shape in torch_shapes(config).items()}
    )
    save_torch(tmp_path / "a.ckpt", model)
    assert_same_model(load_model(tmp_path / "a.ckpt"), model)


@pytest.mark.parametrize("name", ["a.bin", "a.safetensors"])
def test_to_torch_under_another_suffix(name, tmp_path):
    assert convert(PLAIN, "--model-config", TINY_YAML, "--to", "torch", tmp_path / name) == 0
    assert_same_tensors(tensors_in(tmp_path / name), tensors_in(PLAIN))
    assert zipfile.is_zipfile(tmp_path / name) == (name == "a.bin")
    assert (tmp_path / "a.yaml").exists()


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({}, "mel bands"),
        ({"norm": "final"}, "side by side"),
        ({"channels": 6}, "mono or stereo"),
        ({"bands": 4, "win_length": 100}, "win_length"),
    ],
)
def test_a_model_that_msst_cannot_build_is_refused(fields, cause):
    with pytest.raises(UserError, match=cause):
        yaml_of(tiny_roformer_config(**fields))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["in.ckpt", "--overwrite"], "in.ckpt belongs to the model being read"),
        (["link.safetensors", "--overwrite"], "belongs to the model being read"),
        (["in.pt", "--overwrite"], "in.yaml belongs to the model being read"),
        (["other.ckpt"], "other.yaml exists"),
        (["old.safetensors"], "--overwrite"),
        (["other.yaml", "--overwrite"], "YAML's name"),
        (["."], "is a folder"),
        (["other.yaml/a.ckpt"], "Cannot write"),
        (["a", "-o", "b"], "Name one file"),
        ([], "Name one file"),
    ],
)
def test_convert_loses_no_file(arguments, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copy(PLAIN, "in.ckpt")
    os.link("in.ckpt", "link.safetensors")
    for name in ("in.yaml", "other.yaml", "old.safetensors"):
        shutil.copy(TINY_YAML, name)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert convert("in.ckpt", *arguments) == 2
    assert cause in capsys.readouterr().err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_set_changes_the_config_and_keeps_the_weights(mel, exported, tmp_path, capsys):
    assert convert(exported, tmp_path / "a", "--set", "window=20", "model.stems=808") == 0
    assert_same_model(load_model(tmp_path / "a"), changed(mel, window=20, stems=["808"]))
    for assignment, cause in [("dim=8", "dim=8 does not fit"), ("windo=2", "mean 'window'")]:
        assert convert(exported, tmp_path / "b", "--set", assignment) == 2
        assert cause in capsys.readouterr().err
    assert not (tmp_path / "b").exists()


@pytest.mark.parametrize("path", sorted(ROOT.glob("configs/[a-z]*.py")), ids=lambda path: path.stem)
def test_every_shipped_model_is_within_the_limits_of_our_format(path):
    for variant in runpy.run_path(str(path))["variants"].values():
        file = ModelFile(
            path, {}, {"jaxsep_version": "1", "config": json.dumps(to_dict(variant.model))}
        )
        assert read_config(file) == variant.model


def test_a_run_folder_converts(mel, tmp_path):
    run = tmp_path / "run"
    runs.write_run_config(run, {"model": to_dict(mel.config), "data": {}, "train": {}})
    writer = runs.CheckpointWriter(run, keep=1)
    writer.save(1, {"weights": arrays_of(mel)}, {})
    writer.close()
    assert convert(run, tmp_path / "a") == 0
    assert_same_model(load_model(tmp_path / "a"), mel)
    assert model_identity(run) == runs.run_identity(run)


def test_overwrite_replaces_an_output(exported):
    assert convert(PLAIN, exported, "--model-config", TINY_YAML, "--overwrite") == 0
    assert load_model(exported).config.dim == 4


@pytest.mark.parametrize("name", ["a.safetensors", "a.ckpt"])
def test_a_full_disk_leaves_no_file(name, mel, tmp_path):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        with pytest.raises(UserError, match="Cannot write"):
            (save_torch if name == "a.ckpt" else save_model)(tmp_path / name, mel)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list(tmp_path.iterdir())
