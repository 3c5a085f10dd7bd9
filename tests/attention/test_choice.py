"""Which back end runs, and what is refused."""

import subprocess
import sys
import types

import jax
import numpy as np
import pytest

from jaxsep.attention import backends, windowed_sink_attention
from jaxsep.attention.op import backend_name
from jaxsep.errors import UserError
from jaxsep.native import library
from jaxsep.runtime.platform import current_platform
from tests.attention.helpers import attention, lowered, on_device, operands, with_gradients

X = np.zeros((1, 20, 2, 16), np.float32)
ON_CPU = "cpu" if library.available() else "xla"


@pytest.mark.parametrize("window", [4, None])
def test_a_cpu_gets_what_the_xla_path_gives_and_its_gradient(window):
    arrays = operands(X.shape)
    picked, xla = (jax.jit(with_gradients(attention(window, 2, b)))(*arrays) for b in (None, "xla"))
    np.testing.assert_allclose(picked, xla, atol=2e-6)


def test_a_cpu_never_imports_pallas():
    code = """
import sys, jax, numpy
from jaxsep.attention import windowed_sink_attention as attend
loss = lambda x: attend(x, x, x, window=2, sinks=1).sum()
jax.jit(jax.grad(loss)).lower(numpy.ones((1, 9, 1, 16), "float32"))
assert "jax.experimental.pallas" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("device", "calls"),
    [("cpu", {}), ("TPU v5 lite", {"tpu_custom_call": 4}), ("NVIDIA A100", {"triton": 4})],
)
def test_the_platform_compiled_for_picks_the_kernels(device, calls):
    text = lowered(with_gradients(attention(4, 2, interpret=False)), [X] * 4, device).as_text()
    targets = [line.split("(")[0] for line in text.splitlines() if "custom_call @" in line]
    found = {name: sum(name in t for t in targets) for name in ("tpu_custom_call", "triton")}
    assert {name: count for name, count in found.items() if count} == calls


@pytest.mark.parametrize(
    ("device", "platform", "name"),
    [("cpu", "cpu", ON_CPU), ("TPU v4", "tpu", "tpu"), ("NVIDIA A100", "gpu", "gpu")],
)
def test_names_for_the_log(device, platform, name):
    assert (current_platform(), backend_name(None)) == ("cpu", ON_CPU)
    with on_device(device):
        assert (current_platform(), backend_name(None)) == (platform, name)
        assert backend_name("dense") == "dense"


@pytest.fixture
def triton_unknown():
    backends._triton_works.cache_clear()
    yield
    backends._triton_works.cache_clear()


@pytest.mark.usefixtures("triton_unknown")
def test_without_triton_a_gpu_gets_xla_and_one_warning(monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "jax.experimental.pallas.triton", None)
    for backend in (None, "gpu"):
        run = with_gradients(attention(6, 2, backend, interpret=False))
        assert "triton" not in lowered(run, [X] * 4, "NVIDIA A100").as_text()
    assert backend_name("gpu") == "xla"
    assert len(caplog.records) == 1
    assert "no Triton back end" in caplog.text


@pytest.mark.usefixtures("triton_unknown")
@pytest.mark.parametrize(
    ("capability", "name"), [("7.5", "xla"), ("gfx90a", "xla"), ("12.0", "gpu")]
)
def test_triton_needs_ampere_or_later(monkeypatch, capability, name):
    device = types.SimpleNamespace(compute_capability=capability, device_kind="card")
    monkeypatch.setattr(jax, "local_devices", lambda: [device])
    assert backend_name("gpu") == name


@pytest.mark.parametrize("x", [X.astype(np.float16), np.zeros((1, 20, 1, 256), np.float32)])
def test_what_the_kernels_do_not_take_goes_to_xla(x):
    text = lowered(attention(4, 2, interpret=False), [x] * 3, "TPU v4").as_text()
    assert "tpu_custom_call" not in text


@pytest.mark.parametrize(
    ("arrays", "options", "message"),
    [
        ([X] * 3, {"window": -1}, "window must be a whole number"),
        ([X] * 3, {"sinks": 1.5}, "sinks must be a whole number"),
        ([X] * 3, {"backend": "TPU"}, "Did you mean 'tpu'"),
        ([X] * 3, {"backend": "tpu"}, "cannot run on a CPU"),
        ([X] * 3, {"backend": "mosaic_gpu"}, "needs bfloat16, not float32"),
        ([X[0]] * 3, {}, "batch, length, heads, head_dim"),
        ([X[:, :0]] * 3, {}, "non-empty"),
        ([X, X[:, 1:], X], {}, r"\(1, 19, 2, 16\)"),
        ([X, X, X.astype(np.float16)], {}, "one floating type"),
        ([X.astype(np.int32)] * 3, {}, "one floating type"),
        ([X.astype(np.float16)] * 3, {"backend": "gpu"}, "float32 or bfloat16, not float16"),
    ],
)
def test_mistakes_are_named(arrays, options, message):
    with pytest.raises(UserError, match=message):
        windowed_sink_attention(*arrays, **{"window": 4, "sinks": 2} | options)
