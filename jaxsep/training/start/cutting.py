"""Starting from a larger model: measuring which of its weights matter, and cutting it down."""

import contextlib
import itertools
import logging

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils

from jaxsep.arrays import Arrays, Mixture
from jaxsep.data.dataset import Dataset
from jaxsep.data.sampling.batches import training_batches
from jaxsep.errors import UserError
from jaxsep.models.base import Model, ModelConfig
from jaxsep.models.weights import arrays_of, model_from_arrays
from jaxsep.settings import override
from jaxsep.training.config import Config

logger = logging.getLogger(__name__)

EXAMPLES, SECONDS = 16, 2


def check_sizes(source: ModelConfig, config: Config) -> None:
    for name, size in config.model.values_of(source.cuttable_fields).items():
        if size > getattr(source, name):
            raise UserError(
                f"model.{name} is {size}, but {config.train.source} has {getattr(source, name)}, "
                "and can only be cut down. Lower it, or set train.fresh_weights=true."
            )


def cut_to_size(source: Model, config: Config, dataset: Dataset) -> Model:
    """`source` at those sizes of the run's model that can be cut. Every host must call this."""
    before, sizes = source.config, config.model.values_of(source.config.cuttable_fields)
    changed = {name: size for name, size in sizes.items() if size != getattr(before, name)}
    if not changed:
        return source
    logger.info(
        "Cutting %s from %s, by what matters on %d examples.",
        ", ".join(f"{name} {getattr(before, name)} to {size}" for name, size in changed.items()),
        config.train.source,
        EXAMPLES,
    )
    shape = before.values_of(["sample_rate", "channels"])
    shape["chunk_size"] = min(before.chunk_size, SECONDS * before.sample_rate)
    batches = training_batches(
        dataset, override(config.model, shape), batch_size=1, seed=config.train.seed, workers=0
    )
    with contextlib.closing(batches):
        mixtures = [batch["mixture"] for batch in itertools.islice(batches, EXAMPLES)]
    scores = saliency(source, mixtures)
    if jax.process_count() > 1:  # Rounding must not make two hosts keep different units.
        scores = {name: multihost_utils.broadcast_one_to_all(x) for name, x in scores.items()}
    after = override(before, changed)
    return model_from_arrays(after, source.cut(after, scores))


def saliency(model: Model, mixtures: list[np.ndarray]) -> dict[str, np.ndarray]:
    """For each weight, the energy of the change in the output if it were zero, to first order.

    The gradient of the output along a random direction gives that for all weights at once.
    """
    config = override(model.config, dict.fromkeys(model.config.values_of(["remat"]), True))

    def along_noise(weights: Arrays, mixture: Mixture, index: int) -> jax.Array:
        stems = model_from_arrays(config, weights)(mixture).stems
        noise = jax.random.normal(jax.random.key(index), stems.shape)
        return jnp.sum(stems * noise) / (jnp.linalg.norm(mixture.ravel()) + 1e-3)

    def add(total: Arrays, weights: Arrays, mixture: Mixture, index: int) -> Arrays:
        grads = jax.grad(along_noise)(weights, mixture, index)
        return {name: x + jnp.square(weights[name] * grads[name]) for name, x in total.items()}

    weights, step = arrays_of(model), jax.jit(add, donate_argnums=0)
    total = jax.tree.map(jnp.zeros_like, weights)
    for index, mixture in enumerate(mixtures):
        total = step(total, weights, mixture, index)
    return jax.device_get(total)
