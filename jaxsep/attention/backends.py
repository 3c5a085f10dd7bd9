"""Which code serves a request on a platform. Kernels are imported only once they are chosen."""

import dataclasses
import functools
import importlib
import logging
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsep.attention.arrays import Heads
from jaxsep.attention.reference import dense_attention
from jaxsep.attention.xla import blocked_attention, full_attention_xla
from jaxsep.errors import UserError, suggestion
from jaxsep.native import library, ops
from jaxsep.runtime.platform import Platform, is_ampere_or_later
from jaxsep.runtime.precision import Precision, product_precision, rounding

logger = logging.getLogger(__name__)

BACKENDS = ("dense", "xla", "cpu", "tpu", "gpu", "mosaic_gpu")
LEAVE_UNSET = "Leave the back end (model.attention_backend) unset to have it picked."
MAX_HEAD_DIM = 128


@dataclasses.dataclass(frozen=True)
class Request:
    """The static arguments of one attention. A window of None is full attention."""

    window: int | None
    sinks: int
    backend: str | None
    interpret: bool
    precision: Precision = dataclasses.field(default_factory=rounding)
    """Noted while tracing, since the kernels are traced later, at lowering."""

    def __post_init__(self) -> None:
        if self.backend is not None and self.backend not in BACKENDS:
            hint = suggestion(str(self.backend), BACKENDS)
            raise UserError(f"There is no attention back end {self.backend!r}. {hint}")


class Implementation(NamedTuple):
    """`forward(q, k, v)` gives `out, log_total`; `backward` takes those five and `d_out`."""

    forward: Callable[..., Sequence[Array]]
    backward: Callable[..., Sequence[Array]]


def resolve(backend: str | None, platform: Platform) -> str:
    """The back end that runs on a platform when `backend` is asked for."""
    name = backend or platform
    if name == "cpu" == platform and not library.available():
        return "xla"
    return "xla" if name == "gpu" and not _triton_works() else name


def kernel_obstacle(backend: str | None, q: Heads) -> str | None:
    """What a back end's kernels need and do not have, if anything."""
    dtypes = ["bfloat16"] if backend == "mosaic_gpu" else ["float32", "bfloat16"]
    if q.dtype.name not in dtypes:
        return f"{' or '.join(dtypes)}, not {q.dtype}"
    if q.shape[3] > MAX_HEAD_DIM:
        return f"a head_dim of at most {MAX_HEAD_DIM}, not {q.shape[3]}"
    if backend == "mosaic_gpu" and jax.__version_info__ < (0, 12):
        return f"JAX 0.12, not {jax.__version__}"
    return None


def plain(request: Request) -> Callable[[Heads, Heads, Heads], Heads]:
    """The request in ordinary operations, which JAX differentiates by itself."""
    if request.backend == "dense":
        return functools.partial(dense_attention, window=request.window, sinks=request.sinks)
    if request.window is None:
        return full_attention_xla
    return functools.partial(blocked_attention, window=request.window, sinks=request.sinks)


def implementation(request: Request, platform: Platform) -> Implementation:
    name = resolve(request.backend, platform)
    logger.debug("Compiling attention (window %s) with the %s back end.", request.window, name)
    if name == "xla":
        return _recomputing(plain(request))
    if name.removeprefix("mosaic_") != platform and (name == "cpu" or not request.interpret):
        raise UserError(
            f"The attention back end {name!r} cannot run on a {platform.upper()}. {LEAVE_UNSET}"
        )
    if name == "cpu":
        kernel = functools.partial(ops.attention, window=request.window, sinks=request.sinks)
        return Implementation(_recomputing(kernel).forward, _recomputing(plain(request)).backward)
    if name == "tpu" and request.window is None:
        from jaxsep.attention.pallas.tpu_splash import splash_attention

        return _recomputing(functools.partial(splash_attention, interpret=request.interpret))
    module = "triton" if name == "gpu" else name
    kernels = importlib.import_module(f"jaxsep.attention.pallas.{module}")
    options = {"window": request.window, "sinks": request.sinks, "interpret": request.interpret}
    return Implementation(
        functools.partial(kernels.forward, **options),
        functools.partial(kernels.backward, **options),
    )


def _recomputing(attend: Callable[[Heads, Heads, Heads], Heads]) -> Implementation:
    """For a function with a gradient of its own, which needs no more residuals than q, k, v."""

    def forward(q: Heads, k: Heads, v: Heads) -> Sequence[Array]:
        with jax.default_matmul_precision(product_precision(q.dtype).name.lower()):
            return attend(q, k, v), jnp.zeros_like(q[..., 0].swapaxes(1, 2), jnp.float32)

    def backward(q: Heads, k: Heads, v: Heads, *rest: Array) -> Sequence[Array]:
        with jax.default_matmul_precision(product_precision(q.dtype).name.lower()):
            return jax.vjp(attend, q, k, v)[1](rest[-1])

    return Implementation(forward, backward)


@functools.cache
def _triton_works() -> bool:
    """Cached, so that the warning is given once."""
    if obstacle := _triton_obstacle():
        logger.warning("Attention uses XLA instead of the GPU kernels: %s.", obstacle)
    return not obstacle


def _triton_obstacle() -> str | None:
    try:
        importlib.import_module("jax.experimental.pallas.triton")
    except ImportError:
        return f"JAX {jax.__version__} has no Triton back end for Pallas"
    device = jax.local_devices()[0]
    if not is_ampere_or_later(device):
        return f"they need an NVIDIA GPU from Ampere on, not a {device.device_kind}"
    return None
