import jax
import numpy as np
import optax
import pytest

from jaxsep.errors import UserError
from jaxsep.training.config import TrainConfig
from jaxsep.training.optimizer import make_optimizer, trained_names
from tests.helpers import noise
from tests.training.helpers import toy_config


def test_matched_matrices_step_along_their_polar_factors_and_the_rest_as_in_adam():
    grads = {"a.kernel": noise(3, 8, 32), "a.bias": noise(32), "b.kernel": noise(8, 32)}
    optimizer, adam = make_optimizer(TrainConfig(muon=("a",))), optax.scale_by_adam()
    zeros = jax.tree.map(np.zeros_like, optimizer.init(grads))  # As a run's state begins.
    steps, _ = jax.jit(optimizer.update)(grads, zeros, grads)
    adams, _ = jax.jit(adam.update)(grads, adam.init(grads))
    for name in ("a.bias", "b.kernel"):
        np.testing.assert_allclose(steps[name], adams[name], rtol=1e-6)
    for grad, step in zip(grads["a.kernel"], np.asarray(steps["a.kernel"]), strict=True):
        left, _, right = np.linalg.svd(grad, full_matrices=False)
        gains = left.T @ step @ right.T / (0.2 * 32**0.5)
        np.testing.assert_allclose(gains, np.diag(np.diag(gains)), atol=1e-4)
        np.testing.assert_allclose(np.diag(gains), 1, atol=0.33)  # The iteration's own ripple.


def test_a_pattern_that_matches_nothing_is_refused():
    with pytest.raises(UserError, match=r"train\.muon: 'third' matches no weight"):
        trained_names(toy_config(train__muon=("third",)))
