"""Running measurements in processes of their own, so that neither side shares memory or threads."""

import contextlib
import dataclasses
import json
import os
import statistics
import subprocess
import sys
import time
import timeit
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

# Keeps glibc from handing large blocks back to the kernel, and so from faulting them in again.
TUNED_ALLOCATOR = {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": str(2**40)}
_ANSWER = "answer: "

Work = Callable[[], object]


class Command(NamedTuple):
    """Python's arguments, what to add to the environment, and which Python."""

    arguments: Sequence[object]
    environment: Mapping[str, str] = {}
    python: str = sys.executable


@dataclasses.dataclass
class Finished:
    seconds: float
    peak_gb: float
    result: Any = None


def task(side: str, name: str, *arguments: object, tuned: bool = False) -> Command:
    """Calls the function `name` of `side`.py, in this folder."""
    script, encoded = Path(__file__).with_name(f"{side}.py"), json.dumps(arguments, default=str)
    return Command([script, name, encoded], TUNED_ALLOCATOR if tuned else {})


def run(command: Command) -> Finished:
    """Times a whole process, and raises if it fails."""
    start = time.perf_counter()
    with _start(command) as child:
        child.stdin.close()
        answers = [line for line in child.stdout if line.startswith(_ANSWER)]
        peak_gb = _wait(child)
    result = json.loads(answers[-1].removeprefix(_ANSWER)) if answers else None
    return Finished(time.perf_counter() - start, peak_gb, result)


def in_turn(tasks: Mapping[str, Command], rounds: int, calls: int = 1) -> dict[str, Finished]:
    """The median time of each task's `Work`, and its first result.

    A shared host's speed drifts, so the processes all stay alive and take turns of `calls` calls.
    """
    with contextlib.ExitStack() as stack:
        children, answers = {}, {label: [] for label in tasks}
        for label, command in tasks.items():
            children[label] = stack.enter_context(_start(command))
            _answer(children[label])
        for label in list(tasks) * rounds:
            time.sleep(0.1)  # The last one's idle threads spin for a while.
            for _ in range(calls):
                print(file=children[label].stdin, flush=True)
                answers[label].append(_answer(children[label]))
        finished = {}
        for label, child in children.items():
            child.stdin.close()
            times, results = zip(*answers[label], strict=True)
            finished[label] = Finished(statistics.median(times), _wait(child), results[0])
    return finished


def serve(tasks: Mapping[str, Any]) -> None:
    """The other end of `task`. One that returns `Work`, warmed up, does it once for each line."""

    def answer(value: object) -> None:
        print(f"\n{_ANSWER}{json.dumps(value)}", flush=True)

    outcome = tasks[sys.argv[1]](*json.loads(sys.argv[2]))
    answer(None if callable(outcome) else outcome)
    for _ in sys.stdin:
        start = time.perf_counter()
        result = outcome()
        answer((time.perf_counter() - start, result if isinstance(result, float) else None))


def median_seconds(work: Work, repeats: int) -> float:
    work()  # To warm up.
    return statistics.median(timeit.repeat(work, number=1, repeat=repeats))


def _start(command: Command) -> subprocess.Popen[str]:
    return subprocess.Popen(
        [command.python, *map(str, command.arguments)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        env={**os.environ, "JAX_PLATFORMS": "cpu", **command.environment},
    )


def _answer(child: subprocess.Popen[str]) -> Any:
    for line in child.stdout:
        if line.startswith(_ANSWER):
            return json.loads(line.removeprefix(_ANSWER))
    raise subprocess.CalledProcessError(child.wait(), child.args)


def _wait(child: subprocess.Popen[str]) -> float:
    """The peak memory in GB."""
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode:
        raise subprocess.CalledProcessError(child.returncode, child.args)
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
