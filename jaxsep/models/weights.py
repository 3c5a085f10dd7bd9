"""A model's arrays as a flat dictionary, the form in which every checkpoint holds them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from flax import nnx

from jaxsep.errors import UserError
from jaxsep.models.base import Model, ModelConfig
from jaxsep.models.layers import Packable
from jaxsep.models.packed import Form, Packed
from jaxsep.models.registry import abstract_model
from jaxsep.settings import override


def variables_of(model: nnx.Module | nnx.State) -> dict[str, nnx.Variable]:
    """Every variable, trained or not, by its dotted path."""
    flat = nnx.to_flat_state(nnx.state(model))
    return {".".join(map(str, path)): variable for path, variable in flat}


def arrays_of(model: nnx.Module) -> dict[str, Any]:
    """Every array by its dotted path; for an abstract model, its shape and dtype."""
    return {name: variable.get_value() for name, variable in variables_of(model).items()}


def model_from_arrays(config: ModelConfig, arrays: Mapping[str, Any]) -> Model:
    """The model of `config` holding `arrays`, which must be exactly the ones it has.

    Each array is looked up once, so a mapping that reads on demand keeps loading lean.
    """
    graph, state = nnx.split(abstract_model(config))
    variables = variables_of(state)
    if missing := sorted(variables.keys() - arrays.keys()):
        raise UserError(f"the weights lack {missing[0]} ({len(missing)} missing in all).")
    if extra := sorted(arrays.keys() - variables.keys()):
        raise UserError(f"the model has no place for {extra[0]} ({len(extra)} such in all).")
    for name, variable in variables.items():
        wanted, array = variable.get_value(), arrays[name]
        if isinstance(array, Packed):
            variable.set_value(array)
            continue
        if array.shape != wanted.shape:
            raise UserError(f"{name} has shape {array.shape}, but the model needs {wanted.shape}.")
        if not isinstance(array, jax.Array):
            array = jax.device_put(np.asarray(array, wanted.dtype))
        variable.set_value(array.astype(wanted.dtype))
    return nnx.merge(graph, state)


def with_stems(model: Model, kept: Sequence[int]) -> Model:
    """The model of only these of its stems, on the same arrays. It must have `stem_modules`."""
    config, arrays = model.config, {}
    for name, array in arrays_of(model).items():
        module, _, rest = name.partition(".")
        index, _, rest = rest.partition(".")
        if module != config.stem_modules:
            arrays[name] = array
        elif int(index) in kept:
            arrays[f"{module}.{kept.index(int(index))}.{rest}"] = array
    stems = [config.stems[index] for index in kept]
    return model_from_arrays(override(config, {"stems": stems, "rest": None}), arrays)


def packables_of(model: nnx.Module) -> dict[str, Packable]:
    """The modules whose kernels can be packed, by the kernel's dotted path."""
    found = ((path, node) for path, node in nnx.iter_graph(model) if isinstance(node, Packable))
    return {".".join(map(str, (*path, "kernel"))): module for path, module in found}


def is_packed(model: nnx.Module) -> bool:
    return any(isinstance(each.kernel.get_value(), Packed) for each in packables_of(model).values())


def packed(model: Model, form: Form) -> Model:
    """A copy for inference in this form, which shares the arrays that stay as they are."""

    def pack(module: Packable, kernel: Any) -> Any:
        if isinstance(kernel, Packed):
            return kernel.to(form)
        if form.precision == "float32":
            return kernel
        return Packed.of(module.to_matrices(np.asarray(kernel)), form, module.turned)

    return _with_kernels(model, pack)


def unpacked(model: Model) -> Model:
    """The model with plain float32 weights, which can be trained and converted."""

    def unpack(module: Packable, kernel: Any) -> Any:
        if not isinstance(kernel, Packed):
            return kernel
        return jax.device_put(module.from_matrices(jax.device_get(kernel).matrices()))

    return _with_kernels(model, unpack) if is_packed(model) else model


def _with_kernels(model: Model, change: Callable[[Packable, Any], Any]) -> Model:
    copy = nnx.clone(model)
    for module in packables_of(copy).values():
        module.kernel = type(module.kernel)(change(module, module.kernel.get_value()))
    return copy
