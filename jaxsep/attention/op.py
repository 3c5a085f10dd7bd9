"""The operations: windowed sink attention, and full attention."""

import numbers

from jaxsep.attention.arrays import Heads
from jaxsep.attention.backends import Request, resolve
from jaxsep.attention.dispatch import attend
from jaxsep.errors import UserError
from jaxsep.runtime.platform import current_platform


def windowed_sink_attention(
    q: Heads,
    k: Heads,
    v: Heads,
    *,
    window: int,
    sinks: int,
    backend: str | None = None,
    interpret: bool = False,
) -> Heads:
    """Softmax attention in which a frame sees the sinks and the frames within `window // 2`.

    Args:
        q: The queries, as (batch, length, heads, head_dim). Scores are divided by the square root
            of `head_dim`.
        k: The keys, of the same shape and type.
        v: The values, of the same shape and type.
        window: A frame sees those within `window // 2` of it, so 10 is 11 frames.
        sinks: How many of the first positions are sinks, which see every position. It may be 0.
        backend: "dense", "xla", "cpu", "tpu", "gpu" or "mosaic_gpu". None picks by the platform
            being compiled for.
        interpret: Runs a named back end's kernels in Pallas's interpreter, on any platform.
    """
    request = Request(_count("window", window), _count("sinks", sinks), backend, interpret)
    return attend(q, k, v, request)


def backend_name(backend: str | None) -> str:
    """The back end that a setting comes to on the default device, for logs."""
    return resolve(backend, current_platform())


def _count(name: str, value: object) -> int:
    if not isinstance(value, numbers.Integral) or int(value) < 0:
        raise UserError(f"{name} must be a whole number, 0 or more, and not traced; got {value!r}.")
    return int(value)


def full_attention(
    q: Heads, k: Heads, v: Heads, *, backend: str | None = None, interpret: bool = False
) -> Heads:
    """As `windowed_sink_attention` with nothing hidden. The kernels store no scores."""
    return attend(q, k, v, Request(None, 0, backend, interpret))
