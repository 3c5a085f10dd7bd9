"""Every form in which PyTorch stores weights, and files that are damaged or mean harm."""

import contextlib
import io
import os
import pickle
import random
import shutil
import struct
import tracemalloc
import zipfile

import numpy as np
import pytest
import safetensors.numpy
from hypothesis import given
from hypothesis import strategies as st

from jaxsep.checkpoints.load import load_model
from jaxsep.checkpoints.model_file import open_model_file
from jaxsep.checkpoints.torch import unpickle
from jaxsep.checkpoints.torch.roformer_names import to_torch
from jaxsep.checkpoints.torch.writer import write_torch
from jaxsep.errors import UserError
from tests.checkpoints.helpers import (
    FIXTURES,
    PLAIN,
    TINY_YAML,
    assert_same_tensors,
    expected_tensors,
    refusal,
    rezipped,
    tensors_in,
    with_pickle,
)

FORMS = [
    "plain.ckpt",
    "bfloat16.ckpt",
    "legacy_float16.ckpt",
    "views.ckpt",
    "legacy_views.ckpt",
    "parameters.ckpt",
    "training.ckpt",
    "legacy_training.ckpt",
    "shared_bfloat16.safetensors",
]


@contextlib.contextmanager
def memory_under(megabytes):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < megabytes * 1e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_weights_whatever_its_name(form, tmp_path):
    path = shutil.copy(FIXTURES / form, tmp_path / "mödel [v1.2].bin")
    assert_same_tensors(to_torch(load_model(path, TINY_YAML)), expected_tensors())


@pytest.mark.parametrize("form", ["plain.ckpt", "views.ckpt"])
def test_a_checkpoint_that_was_zipped_again_is_read(form, tmp_path):
    path = rezipped(FIXTURES / form, tmp_path / "a.ckpt", compression=zipfile.ZIP_DEFLATED)
    assert_same_tensors(tensors_in(path), expected_tensors())


def test_skipped_objects_are_named(caplog):
    caplog.set_level("INFO", "jaxsep")
    tensors_in(FIXTURES / "training.ckpt")
    assert "argparse.Namespace" in caplog.text
    assert "would run code" not in caplog.text


def test_tensors_are_read_one_at_a_time_into_buffers_that_jax_adopts(tmp_path):
    write_torch(tmp_path / "a.ckpt", {f"t{n}": np.full(250_000, n) for n in range(20)})
    with memory_under(4), open_model_file(tmp_path / "a.ckpt") as file:
        for n in range(20):
            array = file.tensors[f"t{n}"].read()
            assert (array[-1], array.ctypes.data % 64) == (n, 0)


class Payload:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


@pytest.mark.parametrize("protocol", range(6))
@pytest.mark.parametrize("zipped", [False, True])
def test_a_pickle_that_would_run_code_is_refused_and_not_run(tmp_path, protocol, zipped):
    path, data = tmp_path / "a.ckpt", pickle.dumps(Payload(tmp_path / "ran"), protocol)
    with_pickle(path, lambda _: data) if zipped else path.write_bytes(data)
    assert f"would run code ({os.name}.mkdir)" in refusal(path)
    assert not (tmp_path / "ran").exists()
    pickle.loads(data)
    assert (tmp_path / "ran").exists()


def test_code_beside_the_weights_is_skipped_with_a_warning(tmp_path, caplog):
    payload = b"Vextra\n" + pickle.dumps(Payload(tmp_path / "ran"), 0)[:-1] + b"s."
    path = with_pickle(tmp_path / "a.ckpt", lambda data: data[:-1] + payload)
    assert_same_tensors(tensors_in(path), expected_tensors())
    assert "would run code" in caplog.text
    assert not (tmp_path / "ran").exists()


def test_a_whole_pickled_module_is_refused_with_the_remedy():
    message = refusal(FIXTURES / "whole_module.ckpt")
    assert "torch.nn.modules.linear.Linear" in message
    assert "state_dict()" in message


@pytest.mark.parametrize("form", ["plain.ckpt", "legacy_views.ckpt", "shared_bfloat16.safetensors"])
@pytest.mark.parametrize("kept", [0.01, 0.5, 0.999])
def test_part_of_a_checkpoint(form, kept, tmp_path):
    data = (FIXTURES / form).read_bytes()
    (tmp_path / form).write_bytes(data[: int(kept * len(data))])
    assert "incomplete or damaged" in refusal(tmp_path / form)


def test_a_flipped_bit_in_a_tensor(tmp_path):
    data = bytearray(PLAIN.read_bytes())
    data[data.index(expected_tensors()["layers.0.0.layers.0.0.to_qkv.weight"].tobytes())] ^= 1
    (tmp_path / "a.ckpt").write_bytes(data)
    assert "checksum" in refusal(tmp_path / "a.ckpt", TINY_YAML)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"\n<!DOCTYPE html><html>", "web page"),
        (b"version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
        (b"RIFF\0\0\0\0WAVE", "neither"),
        (b"could not find that file", "neither"),
        (pickle.dumps({"a": 1}), "no state dict"),
    ],
)
def test_other_files_are_told_for_what_they_are(content, cause, tmp_path):
    (tmp_path / "a.ckpt").write_bytes(content)
    assert cause in refusal(tmp_path / "a.ckpt")


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda name, data: None if name == "data.pkl" else data, "Unpack it"),
        (lambda name, data: None if name == "data/3" else data, "claims more data"),
        (lambda name, data: data[:-1] if name == "data/3" else data, "claims more data"),
        (lambda name, data: b"big" if name == "byteorder" else data, "big-endian"),
    ],
)
def test_a_zip_with_a_wrong_member(edit, cause, tmp_path):
    assert cause in refusal(rezipped(PLAIN, tmp_path / "a.ckpt", edit))


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("final_norm.gamma", None, "missing"),
        ("layers.0.1.layers.0.1.net.4.bias", None, "missing"),
        ("band_split.to_features.0.1.weight", None, "lack"),
        ("layers.0.0.layers.0.0.to_extra.weight", np.ones(2), "no place"),
        ("final_norm.gamma", np.ones(5), "shape (5,)"),
        ("final_norm.gamma", np.ones(4, np.int8), "int8"),
        ("final_norm.gamma", np.array([1, 1, np.nan, 1]), "NaN"),
        ("module.final_norm.gamma", np.ones(4), "twice"),
    ],
)
def test_a_wrong_tensor_is_named(name, value, cause, tmp_path):
    tensors = {k: v for k, v in (expected_tensors() | {name: value}).items() if v is not None}
    safetensors.numpy.save_file(tensors, tmp_path / "a.safetensors")
    message = refusal(tmp_path / "a.safetensors", TINY_YAML)
    assert name.removeprefix("module.") in message
    assert cause in message


def test_another_architecture(tmp_path):
    write_torch(tmp_path / "a.ckpt", {"encoder.0.conv.weight": np.ones(3)})
    assert "not a RoFormer's weights" in refusal(tmp_path / "a.ckpt")


def one_tensor(count, offset, size, stride):
    """A pickle of a vector on the plain checkpoint's first storage, said to hold `count`."""
    return (
        "(Vw\nctorch._utils\n_rebuild_tensor_v2\n((Vstorage\nctorch\nFloatStorage\nV0\nVcpu\n"
        f"I{count}\ntQI{offset}\n(I{size}\nt(I{stride}\nttRd."
    ).encode()


def test_a_tensor_may_repeat_one_element(tmp_path):
    path = with_pickle(tmp_path / "a.ckpt", lambda _: one_tensor(1, 0, 3, 0))
    first = next(iter(expected_tensors().values()))
    assert tensors_in(path)["w"].tolist() == 3 * [first[0]]


@pytest.mark.parametrize(
    "data",
    [
        pytest.param(one_tensor(10**12, 0, 10**12, 1), id="storage larger than the file"),
        pytest.param(one_tensor(1, 0, 10**12, 0), id="giant with stride 0"),
        pytest.param(one_tensor(1, 1, 1, 1), id="offset past the storage"),
        pytest.param(one_tensor(1, 0, 2, 1), id="view past the storage"),
        pytest.param(one_tensor(1, 0, 2, -1), id="negative stride"),
        pytest.param(b"\x80\x02}r\xff\xff\xff\x7f.", id="giant memo"),
        pytest.param(b"\x80\x05\x96" + struct.pack("<Q", 1 << 40) + b".", id="giant bytearray"),
        pytest.param(b"\x80\x02})" + b"q\0h\0\x86" * 200 + b"Ns.", id="key with 2**200 leaves"),
        pytest.param(b"\x80\x02})" + b"\x85" * 20_000 + b"Ns.", id="deeply nested key"),
        pytest.param(b"\x80\x02}q\0Vstate\nh\0s.", id="wrapper that holds itself"),
    ],
)
def test_a_hostile_pickle_takes_little_memory(data, tmp_path):
    path = with_pickle(tmp_path / "a.ckpt", lambda _: data)
    with memory_under(5):
        message = refusal(path)
    assert "damaged" in message or "no state dict" in message


def test_an_endless_pickle_is_cut_off(tmp_path, monkeypatch):
    monkeypatch.setattr(unpickle, "MAX_OPCODES", 1000)
    assert "too many objects" in refusal(with_pickle(tmp_path / "a.ckpt", lambda _: b"}" * 2000))


@pytest.mark.parametrize("lies", [False, True])
def test_a_zip_bomb_is_not_inflated(lies, tmp_path):
    with zipfile.ZipFile(tmp_path / "a.ckpt", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as bomb:
        bomb.writestr("a/data.pkl", bytes(80 << 20))
        if lies:
            bomb.getinfo("a/data.pkl").file_size = 100
    with memory_under(5):
        assert "damaged" in refusal(tmp_path / "a.ckpt")


@pytest.mark.parametrize("length", [None, 1 << 31])
def test_a_safetensors_header_that_claims_too_much(length, tmp_path):
    header = b'{"w":{"dtype":"F32","shape":[1000000000],"data_offsets":[0,4000000000]}}'
    (tmp_path / "a").write_bytes(struct.pack("<Q", length or len(header)) + header + bytes(16))
    with memory_under(5):
        assert "damaged" in refusal(tmp_path / "a")


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("layers.99999.0.x", "depth"),
        ("mask_estimators.99999.x", "mask estimators"),
        ("band_split.to_features.99999.x", "number of bands"),
    ],
)
def test_a_name_that_implies_a_giant_model(name, cause, tmp_path):
    write_torch(tmp_path / "a.ckpt", expected_tensors() | {name: np.ones(1)})
    assert cause in refusal(tmp_path / "a.ckpt")


PLAIN_DATA = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text("ab é\n"),
    lambda inner: st.lists(inner) | st.tuples(inner, inner) | st.dictionaries(st.text("ab"), inner),
    max_leaves=8,
)


@given(PLAIN_DATA, st.integers(0, 5))
def test_plain_data_unpickles_as_in_python(value, protocol):
    stream = io.BytesIO(pickle.dumps([value, value], protocol))
    assert unpickle.Unpickler({}, None).load(stream) == [value, value]


def mutated(data, rng):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 6])):
        at, other = rng.randrange(len(data)), rng.randrange(len(data))
        data[at : at + rng.choice([0, 1, 1, 1, 4])] = rng.choice(
            [rng.randbytes(1), rng.randbytes(1), b"\xff" * 4, b"", data[other : other + 8]]
        )
    return bytes(data)


@pytest.mark.parametrize(
    "form", ["pickle", "views.ckpt", "legacy_training.ckpt", "shared_bfloat16.safetensors"]
)
def test_a_mutated_file_is_read_or_refused(form, tmp_path):
    """Set FUZZ_ROUNDS for a longer run."""
    rng, path, refused = random.Random(0), tmp_path / "a", 0
    rounds = int(os.environ.get("FUZZ_ROUNDS", 150))
    for _ in range(rounds):
        if form == "pickle":  # Inside a sound zip, or its checksum would catch everything.
            with_pickle(path, lambda data: mutated(data, rng))
        else:
            path.write_bytes(mutated((FIXTURES / form).read_bytes(), rng))
        try:
            tensors_in(path)
        except UserError:
            refused += 1
    assert 0 < refused < rounds
