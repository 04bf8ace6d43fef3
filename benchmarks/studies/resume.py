"""Kill checkpointed runs with SIGKILL, resume them, and compare with an unbroken run.

A kill by "timer" comes from outside at a random moment. In a kill by "write", the process kills
itself after a random number of bytes of a random write, a moment that a timer would seldom hit.
This study needs POSIX.
"""

import functools
import io
import os
import random
import signal
import tempfile
import time
from pathlib import Path

import torch

import torch_cnmge
from benchmarks.measures.clock import timed_cold
from benchmarks.problems.oscillations import make_fits, solve_batch
from benchmarks.runner import Options, Row, Run, Study, print_rows, solved_count


def rastrigin(x):
    return (x * x - 10 * torch.cos(2 * torch.pi * (x - 0.3))).sum()


def calls(small: bool, engine: str) -> dict:
    """Each call takes the path of its checkpoint."""
    x0, fits = torch.full((2 if small else 3,), 3.0).double(), make_fits(2 if small else 8)
    quick = {
        "patience": 1 if small else 6,
        "options": torch_cnmge.Options(lanes=4 if small else 12, engine=engine),
    }
    return {
        "minimize": lambda path: torch_cnmge.minimize(rastrigin, x0, checkpoint=path, **quick),
        "minimize_batch": lambda path: solve_batch(fits, checkpoint=path, **quick),
    }


def fingerprint(result) -> str:
    sets = [result.minima] if isinstance(result.minima, torch_cnmge.Points) else result.minima
    tensors = [result.x, result.fun, result.grad, result.history.fun, result.history.nfev]
    tensors += [torch.as_tensor(result.status), *(points.x for points in sets)]
    return repr([[t.tolist() for t in tensors], result.nfev, result.njev, result.nhev, result.nit])


def _die_in_write(number: int, share: float) -> None:
    """Make the `number`th call of torch.save write only `share` of its bytes."""
    save, calls = torch.save, []

    def dying(content, file):
        calls.append(None)
        if len(calls) < number:
            return save(content, file)
        buffer = io.BytesIO()
        save(content, buffer)
        file.write(buffer.getvalue()[: int(share * buffer.tell())])
        file.flush()
        return os.kill(os.getpid(), signal.SIGKILL)

    torch.save = dying


def _was_killed(call, path: Path, delay: float | None, write: tuple[int, float]) -> bool:
    """Start `call` in a forked process, which spares the import. It may finish before `delay`."""
    child = os.fork()
    if child == 0:
        code = 1
        try:
            if delay is None:
                _die_in_write(*write)
            timed_cold(lambda: call(path))  # So that a kill may fall within the compiling.
            code = 0
        finally:
            os._exit(code)
    if delay is not None:
        time.sleep(delay)
        os.kill(child, signal.SIGKILL)
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    if code > 0:
        raise RuntimeError("The run failed before it was killed.")
    return code == -signal.SIGKILL


@functools.cache
def _unbroken(name: str, small: bool, engine: str) -> tuple:
    """The call, and its seconds and result when nothing interrupts it."""
    call = calls(small, engine)[name]
    call(None)  # The first call pays for imports.
    return call, *timed_cold(lambda: call(None))


def measure(run: Run) -> dict:
    call, seconds, unbroken = _unbroken(run.problem, run.small, run.engine)
    rng, was_killed = random.Random(run.seed), False
    with tempfile.TemporaryDirectory() as folder:
        while not was_killed:
            path = Path(tempfile.mkdtemp(dir=folder)) / "run.pt"
            delay = rng.uniform(0, 1.2 * seconds) if run.kill == "timer" else None
            was_killed = _was_killed(
                call, path, delay, (rng.randint(1, unbroken.nit), rng.random())
            )
        saved = torch.load(path, weights_only=True)["core"] if path.exists() else None
        return {
            "saved": len(saved["history_nfev"]) if saved else 0,
            "generations": unbroken.nit,
            "ran_as": unbroken.engine,
            "torn": any(file != path and file.suffix != ".lock" for file in path.parent.iterdir()),
            "solved": fingerprint(timed_cold(lambda: call(path))[1]) == fingerprint(unbroken),
        }


def report(rows: list[Row], options: Options) -> int:
    call = {"problem": "Call", "ran_as": "Engine", "kill": "Killed by"}
    progress = {"generations": "Generations", "saved": "Saved", "torn": "Partial file left"}
    print_rows(rows, {**call, **progress, "solved": "Same result"})
    same = solved_count(rows)
    print(f"{same} of {len(rows)} killed runs resumed to the same result, bit for bit.")
    return int(same < len(rows))


STUDY = Study(
    measure,
    report,
    problems=("minimize", "minimize_batch"),
    seeds=range(10),
    settings={
        "--kill": {"nargs": "+", "choices": ("timer", "write"), "default": ["timer", "write"]},
        "--engine": {"choices": ("auto", "native", "torch"), "default": "auto"},
        "--small": {"action": "store_true", "help": "shorter runs"},
    },
    resumes=False,
)
