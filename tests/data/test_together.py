"""`data.augment.together`, on pairs whose effect is a plain copy at half the level."""

import dataclasses

import numpy as np
import pytest

from jaxsep.data.config import AugmentConfig
from jaxsep.errors import UserError
from tests.data.helpers import batches, model, opened, write
from tests.helpers import noise, snr

EVERYTHING = AugmentConfig(
    eq=0.5,
    pan=0.5,
    treble=1,
    reverb=1,
    drive=1,
    chorus=1,
    compress=1,
    harmony=1,
    layer=1,
    limit=1,
    mono=0.5,
    dip=0.5,
)


def valid_share(root, augment):
    """The share of examples whose mixture is the dry target at 1.5 times its level."""
    dataset = opened(root, valid_share=0, target_free=0.2, augment=augment)
    [batch] = batches(dataset, model(("dry",)), 1, batch_size=60)
    rows = zip(batch["mixture"], batch["targets"][:, 0], strict=True)
    return np.mean([dry.any() and snr(mixture, 1.5 * dry) > 80 for mixture, dry in rows])


@pytest.mark.parametrize("augment", [AugmentConfig(), EVERYTHING])
def test_every_example_is_a_true_pair(tmp_path, augment):
    for song, dry in enumerate(noise(3, 2, 2000)):
        write(tmp_path / f"{song}/dry.wav", dry)
        write(tmp_path / f"{song}/reverb.wav", 0.5 * dry)
    assert valid_share(tmp_path, augment) < 0.1
    assert valid_share(tmp_path, dataclasses.replace(augment, together=True)) == 1


def test_pairs_still_vary_in_level_and_polarity(tmp_path):
    write(tmp_path / "dry.wav", np.full((2, 2000), 0.1))
    write(tmp_path / "reverb.wav", np.full((2, 2000), 0.05))
    dataset = opened(tmp_path, augment=AugmentConfig(together=True, speed=0, eq=0))
    [batch] = batches(dataset, model(("dry",)), 1, batch_size=30)
    levels = batch["targets"][:, 0, 0, 0]
    assert levels.min() < -0.12 and levels.max() > 0.12 and np.abs(levels).min() < 0.08


def test_unrelated_files_are_refused(tmp_path):
    for name in ("dry/a", "dry/b", "reverb/c", "reverb/d"):
        write(tmp_path / f"{name}.wav", noise(2, 900))
    with pytest.raises(UserError, match="Give the files of a pair the same name"):
        batches(opened(tmp_path, augment=AugmentConfig(together=True)), model(("dry",)), 1)
