"""Cutting a RoFormer down. Units that were made to do nothing must be the ones that go."""

import re

import jax
import numpy as np
import pytest
from flax import nnx

from jaxsep.errors import UserError
from jaxsep.models.registry import abstract_model
from jaxsep.models.roformer.bands import group_bands
from jaxsep.models.roformer.config import RoFormerConfig
from jaxsep.models.roformer.flops import count_flops
from jaxsep.models.roformer.model import RoFormer
from jaxsep.models.weights import arrays_of, model_from_arrays
from jaxsep.settings import override
from jaxsep.training import transfer
from jaxsep.training.config_files import load_config
from jaxsep.training.start import cutting

LARGE = RoFormerConfig(
    channels=1,
    n_fft=32,
    hop=8,
    bands=((0, 5), (3, 9), (9, 17)),
    dim=8,
    depth=3,
    heads=3,
    head_dim=4,
    mask_expansion=2,
    norm="final",
)
MAGNITUDES = {"features": "magnitude", "bands": ((0, 4), (4, 8), (8, 17))}
SMALL = {"dim": 6, "depth": 2, "heads": 2, "mask_expansion": 1}


def with_idle_units(config, rng):
    """Random weights, of which only as many units have any effect as `SMALL` has room for."""
    model = RoFormer(config, rngs=nnx.Rngs(0))
    weights = {name: np.array(x) for name, x in arrays_of(model).items()}

    def alive(count, *shape):
        return rng.random(shape).argsort(axis=-1) < count

    channels, blocks = alive(6, 8), alive(2, 3)
    for name, x in weights.items():
        if name.endswith("norm.gain"):
            x *= rng.uniform(0.5, 1.5, x.shape) * channels
        elif re.search(r"band_split.*(kernel|bias)|sink_tokens", name):
            x *= channels
        elif re.search(r"\.(out|down)\.", name):
            x *= channels * blocks.reshape(-1, *[1] * (x.ndim - 1))
        if name.endswith("out.kernel"):
            x *= alive(2, *x.shape[:2], 3).repeat(4, axis=-1)[..., None]
        elif name.endswith("down.kernel"):
            x *= alive(24, *x.shape[:-1])[..., None]
        elif name.endswith("hidden.1.kernel") or (config.mask_hidden_layers and ".last.k" in name):
            x *= alive(6, *x.shape[:-1])[..., None]
        elif config.mask_hidden_layers and (
            last := re.fullmatch(r"heads.*groups.(.).kernel", name)
        ):
            widths = group_bands(config)[int(last[1])].widths
            x *= alive(6, len(widths), 16).repeat(widths, axis=0)[:, None]
    return model_from_arrays(model.config, weights)


@pytest.mark.parametrize(
    "changes",
    [
        {"time_depth": 2, "window": 4, "sinks": 2},
        pytest.param({"linear_depth": 1, "stems": ["a", "b"]}, marks=pytest.mark.slow),
        pytest.param({"mask_hidden_layers": 0}, marks=pytest.mark.slow),
        pytest.param(MAGNITUDES, marks=pytest.mark.slow),
        pytest.param(MAGNITUDES | {"mask_hidden_layers": 0}, marks=pytest.mark.slow),
    ],
)
def test_cutting_idle_units_changes_nothing(changes):
    rng = np.random.default_rng(0)
    large = with_idle_units(override(LARGE, changes), rng)
    mixture, *others = rng.normal(0, 0.1, (3, 1, 1, 128)).astype(np.float32)
    config = override(large.config, SMALL)
    weights = large.cut(config, cutting.saliency(large, others))
    for name in [name for name in weights if name.endswith("norm.gain")]:
        weights[name] = weights[name] * np.sqrt(8 / 6)  # A norm scales by the root of its width.
    run = jax.jit(lambda model: model(mixture).stems)
    np.testing.assert_allclose(run(model_from_arrays(config, weights)), run(large), atol=2e-6)


def test_a_student_cannot_grow():
    config = override(load_config("wsa"), {"model.depth": 4})
    with pytest.raises(UserError, match=r"model\.depth is 4, but kim-vocals has 3.*fresh_weights"):
        cutting.check_sizes(override(config.model, {"depth": 3}), config)


def test_the_fast_student_has_a_quarter_of_the_operations():
    teacher = abstract_model(RoFormerConfig()).config
    full, fast = (
        count_flops(transfer.adopt_architecture(load_config(spec), teacher).model).total
        for spec in ("wsa", "wsa:fast")
    )
    assert full / fast >= 4
