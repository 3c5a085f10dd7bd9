"""Compiling a small step of a model, with all the work on its weights done beforehand.

A layer slices, pads and lays out its weights at each call. Over a chunk that costs nothing. Over a
few frames it costs more than the products do.
"""

import hashlib
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Var, jaxpr_as_fun

_RUNS_ONCE = {"xla_backend_optimization_level": 0}
# By content, so that programs for the same weights share one copy.
_prepared: weakref.WeakValueDictionary[tuple, jax.Array] = weakref.WeakValueDictionary()


class Program:
    """`function(model, state, *inputs)`, compiled. A call takes over the memory of its state.

    The arguments after `model` are examples, which give the shapes.
    """

    def __init__(self, function: Callable[..., Any], model: Any, *examples: Any) -> None:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(model, *examples)
        jaxpr, weights = traced.jaxpr, jax.tree.leaves(model)
        given = dict(zip(jaxpr.invars, weights, strict=False))
        inputs = jaxpr.invars[len(weights) :]
        varying, weighty = set(inputs), set(given)
        once, each_time = [], []
        for equation in jaxpr.eqns:
            if varying.intersection(_variables(equation.invars)):
                varying.update(equation.outvars)
                each_time.append(equation)
                continue
            once.append(equation)
            if weighty.intersection(_variables(equation.invars)):
                weighty.update(equation.outvars)
            else:  # The compiler does better with a constant that it can see.
                each_time.append(equation)
        used = dict.fromkeys(v for equation in each_time for v in _variables(equation.invars))
        needed = [v for v in used if v in weighty]
        made = [v for v in needed if v not in given]

        def part(invars: Sequence[Any], equations: list[Any], outvars: Sequence[Any]) -> Any:
            info = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
            cut = jaxpr.replace(invars=invars, eqns=equations, outvars=outvars, debug_info=info)
            return jaxpr_as_fun(ClosedJaxpr(cut, traced.consts))

        arrays = jax.jit(part(list(given), once, made), compiler_options=_RUNS_ONCE)(*weights)
        ready = given | dict(zip(made, map(_shared, arrays), strict=True))
        self._weights = [ready[v] for v in needed]
        rest, structure = (
            part([*needed, *inputs], each_time, jaxpr.outvars),
            jax.tree.structure(shapes),
        )

        def step(weights: list[jax.Array], *arguments: Any) -> Any:
            return jax.tree.unflatten(structure, rest(*weights, *jax.tree.leaves(arguments)))

        self._compiled = jax.jit(step, donate_argnums=1).lower(self._weights, *examples).compile()

    def __call__(self, state: Any, *inputs: Any) -> Any:
        return self._compiled(self._weights, state, *inputs)


def _variables(atoms: Sequence[Any]) -> list[Var]:
    return [atom for atom in atoms if isinstance(atom, Var)]


def _shared(array: jax.Array) -> jax.Array:
    digest = hashlib.sha256(np.ravel(np.asarray(array)).view(np.uint8).data).digest()
    return _prepared.setdefault((digest, jax.typeof(array), array.sharding), array)
