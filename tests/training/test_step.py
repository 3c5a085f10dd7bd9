import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxsep.models.base import DEVICE_AXIS
from jaxsep.models.registry import create_model
from jaxsep.models.weights import arrays_of
from jaxsep.training import step as step_module
from jaxsep.training.optimizer import make_optimizer
from jaxsep.training.state import State, initial_state
from jaxsep.training.step import Controls, lower_step, make_step
from tests.helpers import noise
from tests.training.helpers import filtered, toy_config

MIXTURE, TARGETS = noise(4, 1, 256), noise(4, 1, 1, 256, seed=1)


def take_steps(config, mixtures):
    step, state = make_step(config), initial_state(config, arrays_of(create_model(config.model)))
    for done, mixture in enumerate(mixtures):
        controls = Controls(np.int32([done]), np.float32([0.05]), np.array([False]))
        before, batch = state, {"mixture": mixture[None], "targets": TARGETS[None]}
        state, report = step(state, {}, batch, controls)
        assert all(leaf.is_deleted() for leaf in jax.tree.leaves(before))
        yield jax.tree.map(np.array, (state, report))


@pytest.mark.parametrize(
    ("changes", "optimizer"),
    [
        ({"train__micro_batch_size": 1}, optax.adam(0.05)),
        (
            {"train__weight_decay": 0.1, "train__clip_norm": 0.01},
            optax.chain(
                optax.clip_by_global_norm(0.01), optax.add_decayed_weights(0.1), optax.adam(0.05)
            ),
        ),
        (
            {"train__weight_decay": 0.5, "train__optimizer": "adamw", "train__betas": (0.5, 0.6)},
            optax.adamw(0.05, 0.5, 0.6, weight_decay=0.5),
        ),
    ],
    ids=["accumulated", "adam with decay and clipping", "adamw"],
)
def test_steps_match_a_plain_optax_loop(changes, optimizer):
    def loss(w):
        return jnp.abs(filtered(filtered(MIXTURE, w["first"]), w["second"]) - TARGETS[:, 0]).mean()

    @jax.jit
    def plain_step(weights, memory):
        value, grads = jax.value_and_grad(loss)(weights)
        updates, memory = optimizer.update(grads, memory, weights)
        return optax.apply_updates(weights, updates), memory, value, optax.tree.norm(grads)

    config = toy_config(train__ema_decay=0.2, **changes)
    weights = {"first": np.float32([0.1, 0.5, 0.2]), "second": np.float32([0.3, 0.9, -0.1])}
    memory, average = optimizer.init(weights), weights["first"]
    steps = take_steps(config, [MIXTURE] * 3)
    for (state, report), decay in zip(steps, [1 / 10, 2 / 11, 0.2], strict=True):
        weights, memory, value, norm = plain_step(weights, memory)
        average = decay * average + (1 - decay) * np.asarray(weights["first"])
        assert report.values["loss"] == pytest.approx(float(value), rel=1e-4)
        assert report.values["grad_norm"] == pytest.approx(float(norm), rel=1e-4)
        np.testing.assert_allclose(state.average["first"], average, atol=1e-5)
        for name in weights:
            np.testing.assert_allclose(state.weights[name], weights[name], atol=1e-5)


def test_a_step_that_is_not_finite_changes_nothing():
    broken = np.where(np.arange(256) == 7, np.nan, MIXTURE)
    good, bad, again = take_steps(toy_config(train__ema_decay=0.9), [MIXTURE, broken, MIXTURE])
    assert [bool(report.finite) for _, report in (good, bad, again)] == [True, False, True]
    jax.tree.map(np.testing.assert_array_equal, good[0], bad[0])
    level = np.mean(filtered(MIXTURE, [0.1, 0.5, 0.2]) ** 2)
    assert good[0].weights["level"] == pytest.approx(0.5 + 0.5 * level)
    assert again[0].weights["level"] < good[0].weights["level"]


def test_frozen_arrays_stay_and_have_no_optimiser_state():
    config = toy_config(train__freeze=["f*", "level"], train__weight_decay=0.1)
    [(state, _)] = take_steps(config, [MIXTURE])
    np.testing.assert_array_equal(state.weights["first"], np.float32([0.1, 0.5, 0.2]))
    assert state.weights["level"] == 1
    assert (state.weights["second"] != np.float32([0.3, 0.9, -0.1])).all()
    assert list(state.optimizer["adam"].mu) == ["second"]


def test_the_step_lowers_from_shapes_alone():
    text = lower_step(toy_config(), None, jax.devices()[:1]).as_text()
    assert "tensor<1x4x1x256xf32>" in text and "all_reduce" in text


def test_thin_arrays_are_updated_on_a_tpu_as_anywhere(monkeypatch):
    config = toy_config(train__ema_decay=0.2, train__clip_norm=0.5, train__weight_decay=0.1)
    weights = {"thin": noise(3, 2, 256), "odd": noise(3, 2, 5, seed=1)}
    grads = {name: noise(*x.shape, seed=2) for name, x in weights.items()}
    state = State(weights, make_optimizer(config.train).init(weights), weights)
    controls = Controls(np.int32([0]), np.float32([0.05]), np.array([False]))

    def after(platform):
        monkeypatch.setattr(step_module, "current_platform", lambda: platform)

        def descend(controls):
            return step_module._apply(config.train, state, {}, grads, {"loss": 1.0}, controls)

        step = jax.jit(jax.vmap(descend, axis_name=DEVICE_AXIS))
        return step(controls), step.lower(controls).as_text()

    (plain, plain_text), (rows, rows_text) = after("cpu"), after("tpu")
    assert "12x128x" in rows_text and "12x128x" not in plain_text
    assert np.abs(plain[0].weights["thin"] - weights["thin"]).min() > 0.01
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-5), plain, rows)
