"""Puts off the choice of back end until the platform is known, which is at lowering.

`lax.platform_dependent` would import and trace every platform's kernels on every platform. Here
the forward and the backward pass are each one primitive, whose lowering traces only the code that
will run. They share the same residuals everywhere. Forward mode goes through plain XLA.
"""

import contextlib
import dataclasses
import functools
import importlib
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array

from jaxsep.attention import backends
from jaxsep.attention.arrays import Heads, check_operands
from jaxsep.attention.backends import Request
from jaxsep.errors import UserError
from jaxsep.runtime.gradients import with_backward
from jaxsep.runtime.platform import Platform
from jaxsep.runtime.precision import rounding_to


def attend(q: Heads, k: Heads, v: Heads, request: Request) -> Heads:
    q, k, v = jnp.asarray(q), jnp.asarray(k), jnp.asarray(v)
    check_operands(q, k, v)
    obstacle = backends.kernel_obstacle(request.backend, q)
    if request.backend in ("dense", "xla") or (request.backend is None and obstacle):
        return backends.plain(request)(q, k, v)
    if obstacle:
        raise UserError(
            f"The attention back end {request.backend!r} needs {obstacle}. {backends.LEAVE_UNSET}"
        )

    def forward(*qkv: Heads) -> list[Array]:
        out, log_total = _bind(*qkv, request=request, backward=False)
        return [out, out, log_total]

    backward = functools.partial(_bind, request=request, backward=True)
    return with_backward(backends.plain(request), backward, forward)(*_varying_alike(q, k, v))


def _varying_alike(*arrays: Array) -> list[Array]:
    """Under shard_map, marks each array as varying over every mesh axis that any of them does."""
    each = [jax.typeof(x).manual_axis_type.varying for x in arrays]
    missing = [tuple(frozenset().union(*each) - axes) for axes in each]
    return [
        jax.lax.pcast(x, axes, to="varying") if axes else x
        for x, axes in zip(arrays, missing, strict=True)
    ]


def _bind(*arrays: Array, request: Request, backward: bool) -> Sequence[Array]:
    if request.backend == "mosaic_gpu" and request.interpret:
        # This interpreter works by side effects, which have to be seen while tracing.
        chosen = backends.implementation(request, "gpu")
        return (chosen.backward if backward else chosen.forward)(*arrays)
    return _attention_p.bind(*arrays, request=request, backward=backward)


def _result_types(q: Any, *_: Any, request: Request, backward: bool) -> list[Any]:
    q = q.update(weak_type=False)
    if backward:
        return [q] * 3
    spec = jax.P(*(q.sharding.spec[axis] for axis in (0, 2, 1)))
    shape = (q.shape[0], q.shape[2], q.shape[1])
    return [
        q,
        q.update(shape=shape, dtype=jnp.dtype("float32"), sharding=q.sharding.update(spec=spec)),
    ]


def _run_eagerly(*arrays: Array, request: Request, backward: bool) -> Sequence[Array]:
    with jax.disable_jit(False):
        return _jitted(*arrays, request=request, backward=backward)


def _fold_into_batch(arrays: Sequence[Array], axes: Sequence[Any], **params: Any) -> tuple:
    """vmap's axis joins the batch axis, so that the kernels never see it."""
    size = next(x.shape[axis] for x, axis in zip(arrays, axes, strict=True) if axis is not None)
    stacked = [
        jnp.broadcast_to(x, (size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(arrays, axes, strict=True)
    ]
    results = _attention_p.bind(*(jax.lax.collapse(x, 0, 2) for x in stacked), **params)
    return [x.reshape(size, -1, *x.shape[1:]) for x in results], [0] * len(results)


def _unchecked() -> contextlib.AbstractContextManager:
    """Turns shard_map's checks off. JAX has only a private switch, which nothing else needs."""
    try:
        return importlib.import_module("jax._src.config")._check_vma(False)
    except (ImportError, AttributeError):
        return contextlib.nullcontext()


def _lower(platform: Platform, ctx: Any, *values: Any, request: Request, backward: bool) -> Any:
    exported = ctx.module_context.lowering_parameters.for_export
    if exported and platform == "cpu" and request.backend is None:
        # An exported program runs where our kernels are not loaded.
        request = dataclasses.replace(request, backend="xla")
    chosen = backends.implementation(request, platform)
    rule = mlir.lower_fun(chosen.backward if backward else chosen.forward, multiple_results=True)

    def local(avals: Sequence[Any]) -> list[Any]:
        return [x.update(manual_axis_type=jax.sharding.ManualAxisType()) for x in avals]

    # The TPU's kernel compiler has nothing between one bfloat16 pass and all six.
    precision = request.precision if platform == "gpu" else "float32"
    # Each device attends alone, so shard_map's checks have nothing left to find; JAX's splash
    # attention and Pallas's interpreter cannot be traced under them.
    with _unchecked(), rounding_to(precision):
        return rule(
            ctx.replace(avals_in=local(ctx.avals_in), avals_out=local(ctx.avals_out)), *values
        )


_attention_p = Primitive("jaxsep_attention")
_attention_p.multiple_results = True
_attention_p.def_abstract_eval(_result_types)
_attention_p.def_impl(_run_eagerly)
_jitted = jax.jit(_attention_p.bind, static_argnames=("request", "backward"))
batching.primitive_batchers[_attention_p] = _fold_into_batch
mlir.register_lowering(_attention_p, functools.partial(_lower, "cpu"))
mlir.register_lowering(_attention_p, functools.partial(_lower, "tpu"), platform="tpu")
mlir.register_lowering(_attention_p, functools.partial(_lower, "gpu"), platform="cuda")
