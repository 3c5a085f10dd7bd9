"""Each kernel, and its XLA counterpart, against NumPy in float64 or against the plain model."""

import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from jaxsep.attention import windowed_sink_attention
from jaxsep.models.packed import STORED, Form, Packed, dense
from jaxsep.models.registry import create_model
from jaxsep.models.weights import arrays_of, model_from_arrays
from jaxsep.native import ops
from jaxsep.separation.runner import Runner
from tests.attention.helpers import attention, expected, operands
from tests.helpers import noise, snr, tiny_roformer_config

LEAST_DB = {"float32": 110, "bfloat16": 45, "int8": 36}


@pytest.mark.usefixtures("kernels")
def test_attention_at_any_shape():
    @settings(max_examples=25, phases=[Phase.generate])
    @given(st.integers(0, 2**32))
    def check(seed):
        draw = np.random.default_rng(seed).integers
        shape = tuple(map(int, draw(1, [[3, 20][draw(2)], [20, 150][draw(2)], 4, 80])))
        window = [None, int(draw(12)), int(draw(200))][draw(3)]
        sinks = int(draw([1, 10, 90][draw(3)]))
        arrays = operands(shape, seed=seed)
        actual = jax.jit(attention(window, sinks, "cpu"))(*arrays[:3])
        np.testing.assert_allclose(actual, expected(arrays, window, sinks)[0], atol=1e-5)

    check()


@pytest.mark.usefixtures("kernels")
def test_a_cpu_calls_the_kernel_but_an_exported_program_does_not():
    attend = jax.jit(lambda x: windowed_sink_attention(x, x, x, window=4, sinks=1))
    x = 300 * noise(1, 40, 2, 16)  # Scores in the thousands.
    assert "jaxsep_attention" in attend.lower(x).compile().as_text()
    exported = jax.export.export(attend)(x)
    assert "custom_call" not in exported.mlir_module()
    assert snr(exported.call(x), attend(x)) > 100


def product(x, matrix, bias, form, tanh=False, turned=True):
    kernel = matrix if form == Form("float32", "native") else Packed.of(matrix, form, turned)
    return np.asarray(jax.jit(dense, static_argnums=3)(x, kernel, bias, tanh))


@pytest.mark.parametrize("precision", LEAST_DB)
def test_a_dense_layer_at_any_shape(path, precision):
    if (path, precision) == ("xla", "float32"):
        pytest.skip("that is Linear itself")
    for seed in range(6):
        rows, inputs, outputs = np.random.default_rng(seed).integers([20, 1, 8], [120, 200, 150])
        x, matrix = 10 * noise(rows, inputs, seed=seed), noise(inputs, outputs, seed=seed + 9)
        bias, tanh = noise(outputs) if seed % 2 else None, seed % 3 == 0
        wanted = np.float64(x) @ matrix + (0 if bias is None else bias)
        actual = product(x, matrix, bias, Form(precision, path), tanh, turned=seed < 3)
        assert snr(np.tanh(wanted) if tanh else wanted, actual) > LEAST_DB[precision]


def test_int8_keeps_its_accuracy_beside_an_outlier_in_each_factor(path):
    x, matrix = noise(50, 256), noise(256, 64, seed=1)
    x[:, 7] *= 40
    matrix[7] /= 40
    wanted = np.float64(x) @ matrix
    step = np.abs(x).max(1, keepdims=True) / 127
    unturned = snr(wanted, np.rint(x / step) * step @ matrix)
    assert snr(wanted, product(x, matrix, None, Form("int8", path))) > max(unturned + 7, 30)


@pytest.mark.parametrize("precision", ["bfloat16", "int8"])
def test_silence_gives_the_bias_and_a_nan_stays_in_its_row(path, precision):
    x, bias = noise(3, 70), noise(20)
    x[0], x[1, 69] = 0, np.nan
    y = product(x, noise(70, 20), bias, Form(precision, path))
    np.testing.assert_allclose(y[0], bias, atol=1e-20)
    assert np.isnan(y[1]).all() and np.isfinite(y[2]).all()


def test_int8_weights_keep_their_values_in_every_layout():
    first = Packed.of(noise(2, 70, 20), Form("int8"))
    again = first.to(STORED).to(Form("int8", "native")).to(Form("int8"))
    jax.tree.map(np.testing.assert_array_equal, first, again)
    assert snr(noise(2, 70, 20), first.matrices()) > 40


def test_weights_of_the_wrong_shape_never_reach_the_kernel():
    layer = ops.Dense(ops.to_panels(noise(64, 16)), 16)
    with pytest.raises(ValueError, match="no panels of 65 x 16"):
        ops.dense(noise(4, 65), layer)


MODELS = {
    "window": {"dim": 48, "head_dim": 32, "window": 6, "sinks": 3, "depth": 2},
    "pooled": {"dim": 16, "head_dim": 32, "window": 6, "sinks": 3, "pooled_sinks": True},
    "full": {
        "dim": 64,
        "head_dim": 64,
        "heads": 1,
        "time_depth": 2,
        "norm": "final",
        "skip_connection": True,
        "stems": ("vocals", "drums"),
        "mask_hidden_layers": 2,
    },
    "too narrow for whole layers": {"linear_depth": 1, "mask_hidden_layers": 0},
}


@pytest.fixture(scope="module", params=MODELS)
def case(request):
    """A model whose gains all differ, two rows of audio, and its stems from dense attention."""
    config = tiny_roformer_config(chunk_size=4500, **MODELS[request.param])
    arrays = {
        name: array * (1 + 3 * noise(*array.shape)) if name.endswith("gain") else array
        for name, array in jax.device_get(arrays_of(create_model(config))).items()
    }
    plain = model_from_arrays(dataclasses.replace(config, attention_backend="dense"), arrays)
    rows = noise(2, 1, 1, config.chunk_size)
    wanted = jax.jit(lambda model, x: model(x).stems)(plain, rows[:, 0])
    return model_from_arrays(config, arrays), rows, wanted


@pytest.mark.parametrize(
    "precision", ["float32", pytest.param("bfloat16", marks=pytest.mark.slow), "int8"]
)
def test_a_model_gives_what_its_plain_layers_do(path, case, precision):
    model, rows, wanted = case
    runner = Runner(model, precision=precision)
    agreement = snr(wanted, runner.one_pass(rows, 2))
    assert agreement > LEAST_DB[precision] - 3
    assert precision == "float32" or agreement < 80
    (program,) = runner._compiled.values()
    fused = path == "native" and model.config.head_dim >= 32
    assert ("jaxsep_layer" in program.as_text()) == fused
