"""`train.precision`: what it comes to on each device, and what the step then computes."""

import json
import re
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from jaxsep.checkpoints import runs
from jaxsep.errors import UserError
from jaxsep.models.layers import matmul
from jaxsep.runtime.precision import rounding_to
from jaxsep.training import precision
from jaxsep.training.config import Config, LossConfig, TrainConfig
from jaxsep.training.config_files import apply_settings, load_config
from jaxsep.training.step import lower_step
from jaxsep.training.trainer import train
from tests.attention.helpers import attention, lowered, with_gradients
from tests.helpers import ROOT, noise, snr, tiny_roformer_config
from tests.training.helpers import changed, toy_config

CPU, TPU = SimpleNamespace(platform="cpu"), SimpleNamespace(platform="tpu")
SHIPPED = sorted(path.stem for path in (ROOT / "configs").glob("*.py"))


def gpu(capability):
    return SimpleNamespace(platform="gpu", compute_capability=capability)


def comes_to(config, device):
    return precision.precision_of(precision.settled(config, device))


@pytest.mark.parametrize("name", SHIPPED)
def test_paper_size_runs_use_bfloat16_where_the_accelerator_has_it(name):
    config = load_config(name)
    for device in TPU, gpu("8.0"), gpu("12.0"), gpu("gfx942"):
        assert comes_to(config, device) == "bfloat16"
    for device in CPU, gpu("7.5"), gpu("gfx906"):
        assert comes_to(config, device) == "float32"
    if name not in ("finetune", "small"):
        assert comes_to(load_config(f"{name}:mir1k"), TPU) == "float32"


@pytest.mark.parametrize(
    ("spec", "settings", "device", "expected"),
    [
        ("wsa", ["train.precision=float32"], TPU, "float32"),
        ("wsa", ["model.dtype=float32"], TPU, "float32"),
        ("wsa", ["model.dtype=float32", "train.precision=tensorfloat32"], TPU, "tensorfloat32"),
        ("wsa", ["model.dtype=bfloat16"], CPU, "bfloat16"),
        ("wsa:whole", [], CPU, "bfloat16"),
        ("wsa:whole", ["train.precision=float32"], TPU, "float32"),
    ],
)
def test_what_the_user_asks_for_is_used(spec, settings, device, expected):
    assert comes_to(apply_settings(load_config(spec), settings), device) == expected


@pytest.mark.parametrize(
    ("asked", "expected"),
    [
        (None, ("f32", "HIGHEST")),
        ("tensorfloat32", ("f32", "HIGH")),
        ("bfloat16", ("bf16", "DEFAULT")),
    ],
)
def test_every_product_of_student_and_teacher_follows(asked, expected):
    settings = TrainConfig(precision=asked, loss=LossConfig(stft=0, mask_mse=1))
    model = tiny_roformer_config(window=4, sinks=1, attention_backend="xla")
    step = lower_step(Config(model=model, train=settings), tiny_roformer_config(), jax.devices())
    pattern = r"dot_general.*precision = \[(\w+),.* : \(tensor<\S*x(\w+)>, tensor<\S*x(\w+)>\)"
    products = re.findall(pattern, step.as_text())
    assert len(products) > 30
    assert {level for level, *_ in products} == {expected[1]}
    # The backward pass of XLA's attention multiplies float32 gradients of scores.
    assert sum(types == [expected[0]] * 2 for _, *types in products) >= len(products) - 12


@pytest.mark.filterwarnings("ignore:The Pallas Triton backend is deprecated")
def test_kernels_use_tf32_only_when_it_was_allowed_while_tracing(monkeypatch):
    from jax._src.pallas.triton import lowering

    modules, lower = [], lowering.lower_jaxpr_to_triton_module

    def keep_module(*args, **kwargs):
        result = lower(*args, **kwargs)
        modules.append(result.module.operation.get_asm())
        return result

    def uses_tf32(allowed):
        def run(*arrays):
            with rounding_to(allowed):
                return with_gradients(attention(None, 0, interpret=False))(*arrays)

        modules.clear()
        lowered(run, [jax.ShapeDtypeStruct((1, 40, 1, 16), "float32")] * 4, "NVIDIA A100")
        return ["tf32" in module for module in modules]

    monkeypatch.setattr(lowering, "lower_jaxpr_to_triton_module", keep_module)
    assert uses_tf32("tensorfloat32") == [True, True]
    assert uses_tf32("float32") == [False, False]


def test_a_model_without_a_dtype_rounds_its_factors_and_no_trace_is_reused():
    x, kernel, product = noise(8, 64), noise(64, 8, seed=1), jax.jit(matmul)
    exact = np.float64(x) @ kernel
    assert snr(exact, product(x, kernel)) > 120
    with rounding_to("bfloat16"):
        rounded = product(x, kernel)
    assert rounded.dtype == np.float32 and 40 < snr(exact, rounded) < 60


def test_a_run_keeps_the_precision_that_it_started_with(songs, tmp_path, monkeypatch):
    def run(folder, steps, has_bfloat16, asked="auto"):
        monkeypatch.setattr(precision, "has_bfloat16", lambda device: has_bfloat16)
        train(toy_config(songs, train__steps=steps, train__precision=asked), tmp_path / folder)
        return runs.read_run_config(tmp_path / folder)["train"]["precision"]

    assert run("new", 1, True) == run("new", 2, False) == "bfloat16"
    with pytest.raises(UserError, match=r"train.precision \(bfloat16 to tensorfloat32\)"):
        run("new", 3, True, "tensorfloat32")

    run("released", 1, False)
    stored = json.loads((file := tmp_path / "released" / "config.json").read_text())
    del stored["train"]["precision"]
    file.write_text(json.dumps(stored))
    assert run("released", 2, True) is run("released", 3, True, "float32") is None


def test_the_stored_model_stays_float32():
    config = changed(Config(model=tiny_roformer_config()), train__precision="auto")
    assert precision.settled(config, TPU).model.dtype == "float32"
