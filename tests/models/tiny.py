"""Tiny models that cost little to build and to compile."""

import json

import numpy as np
from flax import nnx
from safetensors import safe_open

from jaxsep.checkpoints.exported import save_model
from jaxsep.checkpoints.load import load_model
from jaxsep.models.registry import abstract_model
from jaxsep.models.weights import arrays_of, model_from_arrays, variables_of


def random_model(config, seed=0):
    """No gain is 1 and no bias 0, so that a weight left out of an equation shows."""
    rng = np.random.default_rng(seed)
    shapes = arrays_of(abstract_model(config))
    arrays = {name: rng.uniform(-0.6, 0.6, array.shape) for name, array in shapes.items()}
    return model_from_arrays(config, arrays)


def stored_config(model, folder):
    """The fields that the model's file names. The file must give back the whole config."""
    save_model(path := folder / "model.safetensors", model)
    assert load_model(path).config == model.config
    with safe_open(path, "np") as file:
        return json.loads(file.metadata()["config"])


def weights_under(arrays, prefix, index=()):
    """One module's arrays in float64, and of a stack of modules the one at `index`."""
    return {
        name.removeprefix(prefix): np.asarray(array, np.float64)[index]
        for name, array in arrays.items()
        if name.startswith(prefix)
    }


def count_weights(config, keep=lambda name: True):
    variables = variables_of(abstract_model(config))
    return sum(
        variable.get_value().size
        for name, variable in variables.items()
        if isinstance(variable, nnx.Param) and keep(name)
    )


def dense(weights, name, x):
    return x @ weights[f"{name}.kernel"] + weights.get(f"{name}.bias", 0)


def sigmoid(x):
    return 1 / (1 + np.exp(-x))
