"""Every back end against dense attention: the output and all three gradients."""

import jax
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from jaxsep.attention.reference import attention_weights
from jaxsep.attention.xla import CPU_LONG_HEAD
from jaxsep.training.cpu import cores
from tests.attention.helpers import (
    KERNELS,
    assert_close,
    attention,
    check,
    expected,
    needs_mosaic_gpu,
    operands,
    visible,
    with_gradients,
)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


# (batch, length, heads, head_dim), window, sinks, dtype
CASES = [
    ((2, 233, 2, 64), 10, 8, "float32"),
    ((1, 233, 2, 64), 10, 8, "bfloat16"),
    ((1, 130, 1, 16), 0, 0, "float32"),
    ((1, 700, 1, 24), 200, 3, "float32"),
    ((1, 50, 1, 96), 1000, 2, "float32"),
    ((1, 1, 1, 16), 3, 4, "float32"),
    ((3, 60, 2, 24), None, 0, "float32"),
    slow((1, 420, 1, 128), 7, 131, "float32"),
    slow((1, 150, 6, 128), 33, 0, "float32"),  # two groups of heads on a TPU
    slow((1, 40, 7, 96), 5, 1, "float32"),  # heads that a TPU must pad
    slow((1, 801, 1, 64), None, 0, "float32"),
    slow((3, 60, 1, 48), None, 0, "bfloat16"),
]


@pytest.mark.parametrize(("shape", "window", "sinks", "dtype"), CASES, ids=str)
@pytest.mark.parametrize("backend", ["dense", "xla", "cpu", *KERNELS])
def test_matches_dense_attention(backend, shape, window, sinks, dtype):
    check(backend, shape, window, sinks, dtype)


@needs_mosaic_gpu
@pytest.mark.parametrize(
    ("shape", "window", "sinks"),
    [((1, 150, 2, 24), 10, 3), slow((2, 200, 1, 96), 101, 70), slow((1, 60, 1, 64), None, 0)],
    ids=str,
)
def test_mosaic_gpu_matches_dense_attention(shape, window, sinks):
    check("mosaic_gpu", shape, window, sinks, "bfloat16")


@pytest.mark.parametrize("backend", ["xla", *KERNELS])
@settings(max_examples=6, phases=[Phase.generate])
@given(seed=st.integers(0, 2**32))
def test_matches_dense_attention_at_any_shape(backend, seed):
    """Shapes come from a seed, as hypothesis's first few draws would all be near the smallest."""
    random = np.random.default_rng(seed)
    length, heads = random.integers(1, 400), random.integers(1, 3)
    shape = (1, int(length), int(heads), int(random.choice([16, 24, 32, 48, 64, 96, 128])))
    window = int(random.integers(0, random.choice([12, 60, 300])))
    sinks = int(random.integers(0, random.choice([2, 12, 150])))
    check(backend, shape, window, sinks, str(random.choice(["float32", "float32", "bfloat16"])))


@pytest.mark.parametrize(
    ("shape", "window", "sinks", "dtype"),
    [
        ((3, 530, 3, 64), 10, 8, "float32"),
        ((1, 300, 2, 128), 75, 0, "float32"),
        ((2, 290, 1, 128), 3, 70, "bfloat16"),
    ],
    ids=str,
)
def test_long_heads_on_a_cpu_match_dense_attention(shape, window, sinks, dtype):
    """With the back end unset, the forward pass gathers in place and the backward does not."""
    assert shape[1] * shape[3] >= CPU_LONG_HEAD
    check(None, shape, window, sinks, dtype)


@pytest.mark.parametrize("backend", ["xla", *KERNELS])
def test_scores_beyond_the_range_of_exp(backend):
    q, k, v, d_out = operands((1, 140, 1, 16))
    q[..., 0], k[:, :70, :, 0], k[:, 70:, :, 0] = 20, -20, 20
    results = jax.jit(with_gradients(attention(10, 2, backend)))(q, k, v, d_out)
    for result, want in zip(results, expected((q, k, v, d_out), 10, 2), strict=True):
        np.testing.assert_allclose(result, want, atol=1e-4 * np.abs(want).max())


@pytest.mark.parametrize("backend", KERNELS)
def test_bfloat16_is_summed_in_float32(backend):
    """A sink averages 3,000 values, whose sum in bfloat16 would be far off."""
    zeros = np.zeros((1, 3000, 1, 16), jax.numpy.bfloat16)
    v = zeros + zeros.dtype.type(1.0078125)
    np.testing.assert_array_equal(jax.jit(attention(2, 1, backend))(zeros, zeros, v), v)


@pytest.mark.slow
@pytest.mark.skipif(cores() < 2, reason="JAX's interpreter of two cores deadlocks on one")
def test_tpu_kernels_read_no_memory_that_is_not_theirs():
    """Unlike the plain interpreter, this one models the TPU's memories and its two cores."""
    from jax.experimental.pallas import tpu as pltpu

    from jaxsep.attention.pallas import tpu

    strict = pltpu.InterpretParams(
        uninitialized_memory="nan", out_of_bounds_reads="raise", num_cores_or_threads=2
    )
    options = {"window": 10, "sinks": 3, "interpret": strict}

    @jax.jit
    def run(q, k, v, d_out):
        out, log_total = tpu.forward(q, k, v, **options)
        return out, *tpu.backward(q, k, v, out, log_total, d_out, **options)

    arrays = operands((2, 270, 1, 16))
    assert_close(run(*arrays), expected(arrays, 10, 3))


@pytest.mark.parametrize(("window", "sinks"), [(5, 2), (None, 0)])
def test_weights_are_a_distribution_over_the_visible_keys(window, sinks):
    q, k, *_ = operands((1, 12, 2, 8), "bfloat16")
    weights = jax.jit(lambda q, k: attention_weights(q, k, window=window, sinks=sinks))(q, k)
    assert weights.dtype == "float32"
    assert (np.asarray(weights > 0) == visible(12, window, sinks)).all()
    np.testing.assert_allclose(np.sum(np.asarray(weights), -1), 1, atol=1e-6)
