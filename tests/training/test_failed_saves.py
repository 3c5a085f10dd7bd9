"""A run that cannot write stops at once, with one message, and keeps what it had saved."""

import contextlib
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

from jaxsep.checkpoints import runs
from jaxsep.errors import UserError
from jaxsep.training.trainer import train
from tests.helpers import ROOT
from tests.training.helpers import toy_config

CONFIG = f"{Path(__file__).with_name('process_config.py')}:toy"


def test_a_save_that_fails_in_the_background_stops_the_next_step(songs, tmp_path, caplog):
    config, steps = toy_config(songs, train__steps=50, train__checkpoint_every=10), []
    # The finished folder cannot be renamed to this, which shows only at the end of the save.
    obstacle = tmp_path / "checkpoints" / "20"

    def on_step(step, loss):
        steps.append(step)
        if step == 15:
            obstacle.symlink_to("nowhere")
        for thread in threading.enumerate():
            if thread.name == "async_save":
                thread.join()

    with pytest.raises(UserError, match=r"Cannot save a checkpoint in .*same command again"):
        train(config, tmp_path, on_step)
    assert 20 <= steps[-1] <= 22
    assert not [record for record in caplog.records if record.exc_info]
    assert runs.checkpoint_steps(tmp_path) == [10]
    assert not list(tmp_path.glob("checkpoints/*-tmp*"))


def train_after(setup, folder, songs, *options, namespace=()):
    """What a real run prints once started, but for its steps. A shell runs `setup` first."""
    command = [sys.executable, "-m", "tests.training.launch", "--config", CONFIG, "--data", songs]
    command += ["--workdir", folder, "--steps", "1e6", "--set", "train.validate_every=none"]
    script = f'{setup} && exec "$@"'
    done = subprocess.run(
        [*namespace, "sh", "-c", script, folder, *command, *options],
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    lines = done.stderr.partition("at step 0.\n")[2].splitlines()
    assert done.returncode == 2, done.stderr
    return [line for line in lines if not line.startswith("step ")]


@pytest.fixture
def namespace(tmp_path):
    """The start of a command that may mount a tmpfs, which only it sees."""
    command = ["unshare", "-Urm"]
    probe = [*command, "mount", "-t", "tmpfs", "tmpfs", tmp_path]
    if not shutil.which("unshare") or subprocess.run(probe, capture_output=True).returncode:
        pytest.skip("this system allows no private tmpfs")
    return command


@pytest.mark.slow
def test_wherever_a_save_fails_only_the_message_is_printed(tmp_path, namespace):
    limits = ["size=4k", "size=100k", "size=420k", "size=600k", "nr_inodes=4", "nr_inodes=20"]
    command = [*namespace, sys.executable, "-m", __name__, tmp_path, *limits]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.count("(No space left on device)") == len(limits)


@pytest.mark.slow
def test_a_checkpoint_fills_a_real_disk(songs, tmp_path, namespace):
    mount = 'mount -t tmpfs -o size=40k tmpfs "$0"'
    options = "train.checkpoint_every=50", "train.log_every=1000"
    [message] = train_after(mount, tmp_path, songs, *options, namespace=namespace)
    assert message.startswith("error: Cannot save a checkpoint") and "No space left" in message


@pytest.mark.slow
def test_the_log_reaches_a_limit_on_the_size_of_files(songs, tmp_path):
    [message] = train_after("ulimit -f 16", tmp_path, songs, "train.checkpoint_every=1e6")
    assert message.startswith("error: Cannot write in") and "File too large" in message


def fill_disk(folder, limit):
    subprocess.run(["mount", "-t", "tmpfs", "-o", limit, "tmpfs", folder], check=True)
    item = {f"w{i}": np.full(3000, i + 1, np.float32) for i in range(10)}
    try:
        with contextlib.closing(runs.CheckpointWriter(folder, keep=2)) as writer:
            for step in (1, 2):
                writer.save(step, dict.fromkeys(("a", "b", "c"), item), {"step": step})
    except UserError as error:
        print(error)
    for step in runs.checkpoint_steps(folder):
        np.testing.assert_equal(runs.read_arrays(folder, step, "c"), item)


if __name__ == "__main__":
    for limit in sys.argv[2:]:
        fill_disk(sys.argv[1], limit)
