"""Kill checkpointed runs with SIGKILL, resume them, and compare with an unbroken run (POSIX).

Half of the kills come from outside at a random moment. For the other half the process kills itself
after a random number of bytes of a random write, a moment that a timer would seldom hit.
"""

import argparse
import io
import os
import random
import signal
import sys
import tempfile
import time
from pathlib import Path

import torch

import torch_cnmge
from benchmarks import batch
from benchmarks.tables import print_table


def rastrigin(x):
    return (x * x - 10 * torch.cos(2 * torch.pi * (x - 0.3))).sum()


def runs(small: bool) -> dict:
    x0, fits = torch.full((2 if small else 3,), 3.0).double(), batch.make_fits(2 if small else 8)
    quick = {
        "patience": 1 if small else 6,
        "options": torch_cnmge.Options(lanes=4 if small else 12),
    }
    return {
        "minimize": lambda path: torch_cnmge.minimize(rastrigin, x0, checkpoint=path, **quick),
        "minimize_batch": lambda path: batch.solve_batch(fits, checkpoint=path, **quick),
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


def _was_killed(run, path: Path, delay: float | None, write: tuple[int, float]) -> bool:
    """Start `run` in a forked process, which spares the import. It may finish before `delay`."""
    child = os.fork()
    if child == 0:
        code = 1
        try:
            if delay is None:
                _die_in_write(*write)
            run(path)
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


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=40)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--small", action="store_true", help="shorter runs")
    options = parser.parse_args(argv)
    rng, cases, rows = random.Random(options.seed), [], []
    for name, run in runs(options.small).items():
        run(None)
        start = time.perf_counter()
        unbroken = run(None)
        cases.append((name, run, unbroken, time.perf_counter() - start))
    with tempfile.TemporaryDirectory() as folder:
        while len(rows) < options.kills:
            name, run, unbroken, seconds = cases[len(rows) // 2 % len(cases)]
            path = Path(tempfile.mkdtemp(dir=folder)) / "run.pt"
            delay = None if len(rows) % 2 else rng.uniform(0, 1.2 * seconds)
            if not _was_killed(run, path, delay, (rng.randint(1, unbroken.nit), rng.random())):
                continue
            torn = any(file != path for file in path.parent.iterdir())
            saved = torch.load(path, weights_only=True)["core"] if path.exists() else None
            progress = f"{len(saved['history_nfev']) if saved else 0} of {unbroken.nit}"
            same = fingerprint(run(path)) == fingerprint(unbroken)
            rows.append((name, "in a write" if delay is None else "by timer", progress, torn, same))
    print_table(("Call", "Killed", "Generations saved", "Partial file left", "Same result"), rows)
    same = sum(row[-1] for row in rows)
    print(f"{same} of {len(rows)} killed runs resumed to the same result, bit for bit.")
    return int(same < len(rows))


if __name__ == "__main__":
    sys.exit(main())
