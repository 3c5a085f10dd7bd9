"""Real training processes, on several devices and hosts, stopped and killed."""

import os
import random
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from etils import epath

from jaxsep.checkpoints import runs
from jaxsep.training.config_files import load_config
from jaxsep.training.cpu import cores
from jaxsep.training.run.lock import locked
from jaxsep.training.trainer import train
from tests.helpers import ROOT
from tests.training.helpers import assert_identical, changed, last_arrays, rows_of

pytestmark = pytest.mark.slow

CONFIG = str(Path(__file__).with_name("process_config.py"))
# Only a hang comes near this.
PATIENCE = 900


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


class Job:
    def __init__(self, run, options, devices, hosts, cache):
        address = free_address()
        environment = os.environ | {
            "JAX_NUM_CPU_DEVICES": str(devices),
            "JAX_COMPILATION_CACHE_DIR": str(cache),
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        self.run, self.processes = run, []
        self.logs = [run.with_name(f"{run.name} {host}.log") for host in range(hosts)]
        for host, log in enumerate(self.logs):
            command = [sys.executable, "-m", "tests.training.launch", "--workdir", run, *options]
            if hosts > 1:
                command += [
                    "--coordinator",
                    address,
                    "--num-processes",
                    hosts,
                    "--process-id",
                    host,
                ]
            with log.open("w") as file:
                self.processes.append(
                    subprocess.Popen(
                        [*map(str, command)], cwd=ROOT, env=environment, stdout=file, stderr=file
                    )
                )

    def finish(self, status=0):
        statuses = {process.wait(PATIENCE) for process in self.processes}
        outputs = [log.read_text() for log in self.logs]
        assert statuses == {status}, "\n".join(outputs)
        return outputs

    def wait_for_step(self, step):
        deadline = time.monotonic() + PATIENCE
        while f"step {step}/" not in (output := self.logs[0].read_text()):
            assert self.processes[0].poll() is None and time.monotonic() < deadline, output
            time.sleep(0.005)


@pytest.fixture(scope="module")
def start(songs, tmp_path_factory):
    cache, jobs = tmp_path_factory.mktemp("programs"), []

    def start(run, *options, devices=1, hosts=1, variant="default"):
        options = ["--config", f"{CONFIG}:{variant}", "--data", songs, *options]
        jobs.append(Job(run, options, devices, hosts, cache))
        return jobs[-1]

    yield start
    for process in (process for job in jobs for process in job.processes):
        process.kill()
        process.wait()


@pytest.fixture(scope="module")
def unbroken(start, tmp_path_factory):
    run = tmp_path_factory.mktemp("unbroken") / "run"
    start(run).finish()
    return run


def assert_same_to_rounding(run, other):
    for row, theirs in zip(rows_of(run), rows_of(other), strict=True):
        assert row == pytest.approx(theirs, rel=1e-4, abs=1e-5)
    weights, theirs = last_arrays(run), last_arrays(other)
    assert weights.keys() == theirs.keys()
    for name in weights:
        # A single step moves a weight by about 1e-3.
        np.testing.assert_allclose(weights[name], theirs[name], rtol=0, atol=1e-5, err_msg=name)


def test_a_students_weights_share_no_buffer_with_its_teachers_on_2_devices():
    code = """
import jax, numpy as np
from jaxsep.training.state import replicate
source = jax.device_put(np.ones(999, np.float32))
both = replicate(source), replicate(source, copy=True)
print(len({x.data.unsafe_buffer_pointer() for each in both for x in each.addressable_shards}))
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    assert subprocess.check_output([sys.executable, "-c", code], env=environment) == b"4\n"


def test_a_tuned_cpu_shares_out_the_same_batch(start, tmp_path):
    options = "--set", "train.batch_size=none", "train.batch_per_device=2"
    tuned = start(tmp_path / "tuned", *options, "train.tune_cpu=true", devices=-1, variant="toy")
    start(tmp_path / "plain", *options, variant="toy").finish()
    assert f"on {min(cores(), 2)} cpu device(s)" in tuned.finish()[0]
    assert_same_to_rounding(tmp_path / "tuned", tmp_path / "plain")


def test_4_devices_give_the_weights_of_1_and_their_run_resumes_on_1(start, unbroken, tmp_path):
    run = tmp_path / "four"
    [output] = start(run, "--set", "train.keep_checkpoints=9", devices=4).finish()
    assert "on 4 cpu device(s)" in output
    assert_same_to_rounding(run, unbroken)

    for step in runs.checkpoint_steps(run):
        if step > 9:
            shutil.rmtree(run / "checkpoints" / str(step))
    [output] = start(run).finish()
    assert "on 1 cpu device(s)" in output and "at step 9" in output
    assert_same_to_rounding(run, unbroken)


def test_2_hosts_of_2_devices_save_restore_validate_and_give_the_weights_of_1(
    start, unbroken, tmp_path
):
    run = tmp_path / "run"
    job = start(run, "--steps", 10_000, devices=2, hosts=2)
    job.wait_for_step(4)
    job.processes[1].terminate()
    first, second = job.finish(128 + signal.SIGTERM)
    assert "4 cpu device(s) of 2 host(s)" in first and "valid 3 tracks" in first
    assert "loss" not in second
    stopped_at = runs.checkpoint_steps(run)[-1]
    assert stopped_at == rows_of(run)[-1]["step"] < 24

    first, _ = start(run, devices=2, hosts=2).finish()
    assert f"Resuming {run} at step {stopped_at}" in first
    assert sum("valid_sdr" in row for row in rows_of(run)) == 4
    assert_same_to_rounding(run, unbroken)


def test_sigkill_at_random_moments_changes_no_bit(start, unbroken, tmp_path):
    run, rng = tmp_path / "run", random.Random(0)
    for steps in (range(4, 9), range(12, 17)):
        job = start(run)
        job.wait_for_step(rng.choice(steps))
        time.sleep(rng.uniform(0, 0.03))
        job.processes[0].kill()
        job.finish(-signal.SIGKILL)

    job = start(run)
    while not list(run.glob("checkpoints/2[14].*tmp*")):
        assert job.processes[0].poll() is None
    job.processes[0].kill()
    job.finish(-signal.SIGKILL)
    runs.load_run_model(run)

    [output] = start(run).finish()
    assert "Resuming" in output
    assert_identical(run, unbroken)


def test_batch_statistics_span_the_devices(start, songs, tmp_path):
    start(tmp_path / "four", devices=4, variant="toy").finish()
    train(changed(load_config(f"{CONFIG}:toy"), data__root=str(songs)), tmp_path / "one")
    assert last_arrays(tmp_path / "one")["level"] < 0.1
    assert_same_to_rounding(tmp_path / "four", tmp_path / "one")


def test_a_second_job_is_refused_on_all_its_hosts(start, tmp_path):
    with locked(epath.Path(tmp_path / "run")):
        outputs = start(tmp_path / "run", hosts=2, variant="toy").finish(2)
    assert all("Another run is using" in output and "Traceback" not in output for output in outputs)
