"""The stored format, against a run that version 1 wrote. Never write that folder again."""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxsep
from jaxsep.checkpoints import runs
from jaxsep.checkpoints.load import load_model
from jaxsep.cli.main import main
from jaxsep.errors import UserError
from jaxsep.models.weights import arrays_of
from jaxsep.training.config import Config
from jaxsep.training.state import Progress, restore_state
from tests.helpers import noise, snr

VERSION_1 = Path(__file__).parent / "run_version_1"


@pytest.fixture
def run(tmp_path):
    return shutil.copytree(VERSION_1, tmp_path / "a [copy]")


def test_a_version_1_run_separates_as_it_did():
    stems = jaxsep.load(VERSION_1).forward(noise(1, 1024))
    assert snr(np.load(VERSION_1.with_suffix(".npy")), stems) > 90


def test_a_version_1_run_restores_for_training():
    config, progress = (
        Config(**runs.read_run_config(VERSION_1)),
        Progress(**runs.read_progress(VERSION_1, 2)),
    )
    state = restore_state(config, VERSION_1, progress)
    assert (progress.step, progress.best_step, config.train.ema_decay) == (2, 2, 0.9)
    assert state.optimizer["adam"].count == 2
    assert state.optimizer["adam"].mu.keys() == state.average.keys() <= state.weights.keys()
    assert all(np.asarray(leaf).any() for leaf in jax.tree.leaves(state))


def test_a_newer_version_is_refused(run):
    stored = json.loads((run / "config.json").read_text())
    (run / "config.json").write_text(json.dumps(stored | {"version": 2}))
    with pytest.raises(UserError, match=r"version 2 run.*Upgrade"):
        jaxsep.load(run)


@pytest.mark.parametrize("pattern", ["config.json", "**/progress/metadata", "**/weights/**/d/*"])
def test_a_damaged_run_is_explained(run, pattern):
    for file in run.glob(pattern):
        file.write_bytes(file.read_bytes()[:40])
    with pytest.raises(UserError, match=r"Cannot read .*Restore it"):
        jaxsep.load(run)


def test_an_unfinished_save_is_no_checkpoint(run):
    (run / "checkpoints" / "2").rename(run / "checkpoints" / "2.orbax-checkpoint-tmp")
    with pytest.raises(UserError, match="no checkpoint yet"):
        jaxsep.load(run)


@pytest.mark.parametrize("name", ["backup_20261221", "20261221", "002", "2 copy", "step_9"])
def test_a_copy_of_a_checkpoint_is_neither_a_step_nor_removed(run, name):
    copy = shutil.copytree(run / "checkpoints" / "2", run / "checkpoints" / name)
    assert runs.checkpoint_steps(run) == [2]
    assert runs.run_identity(run) == runs.run_identity(VERSION_1)
    runs.CheckpointWriter(run, keep=1).close()
    assert sorted(path.name for path in copy.parent.iterdir()) == sorted(["2", name])


def test_a_run_with_a_backup_converts(run, tmp_path):
    shutil.copytree(run / "checkpoints" / "2", run / "checkpoints" / "backup_20261221")
    assert main(["convert", str(run), "-o", str(tmp_path / "a.safetensors")]) == 0
    weights = (arrays_of(load_model(model)) for model in (tmp_path / "a.safetensors", VERSION_1))
    np.testing.assert_equal(*map(jax.device_get, weights))
