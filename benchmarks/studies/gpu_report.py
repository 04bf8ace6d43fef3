"""Run the device tests, time default calls on the CPU and on a device, and write one Markdown file.

The file is rewritten after each run, so a crash leaves what came before it. It holds no path, and
no name of a user or a machine.
"""

import os
import platform
import re
import subprocess
import sys
import time
from pathlib import Path

import torch

import torch_cnmge
from benchmarks.runner import Options, Row, Run, Study, changed, positive
from benchmarks.runner.tables import markdown_table
from torch_cnmge import suite

ROOT = Path(__file__).parents[2]
HEADER = "Problem", "Type", "Device", "Value", "Success", "Evaluations", "Seconds", "CPU / this"
TESTS = "tests"  # Stands as the problem of the run that calls pytest.


def cluster(like, scale):
    problem = suite.lennard_jones(38)
    return torch_cnmge.minimize, problem.fun, problem.x0.to(like), {}


def wells(like, scale):
    def energy(x):
        return ((x * x - 1) ** 2 + 0.3 * x).mean()

    return torch_cnmge.minimize, energy, like.new_ones(int(100_000 * scale) + 1), {}


def network(like, scale):
    inputs = torch.randn(int(2000 * scale) + 1, 8).to(like)
    targets = inputs.sin().sum(1, keepdim=True)
    net = torch.nn.Sequential(torch.nn.Linear(8, 32), torch.nn.Tanh(), torch.nn.Linear(32, 1))
    return torch_cnmge.minimize, lambda m: (m(inputs) - targets).square().mean(), net.to(like), {}


def sphere(like, scale):
    matrix = torch.randn(50, 50).to(like)
    keywords = {"constraints": torch_cnmge.Constraint(lambda x: x.square().sum(), 1.0, 1.0)}
    return torch_cnmge.minimize, lambda x: x @ matrix @ x, like.new_ones(50), keywords


def fits(like, scale):
    t, rates = torch.linspace(0, 4, 40).to(like), 1 + 12 * torch.rand(int(5000 * scale) + 1, 1)
    data = (-0.3 * t).exp() * (rates.to(like) * t).cos()

    def residuals(p, y):
        return (-p[0] * t).exp() * (p[1] * t).cos() - y

    keywords = {"args": (data,), "bounds": (0.0, 15.0)}
    return torch_cnmge.least_squares_batch, residuals, like.new_ones(len(data), 2), keywords


# Each takes a tensor of the wanted type and device, and a factor on its size.
PROBLEMS = {build.__name__: build for build in (cluster, wells, network, sphere, fits)}


def select(runs: list[Run], options: Options) -> list[Run]:
    """The tests first. Then each problem in each type, on the CPU and then on the device."""
    try:
        device = torch.empty(1, device=options.device).device
    except (RuntimeError, AssertionError) as error:
        raise ValueError(
            f"--device: torch {torch.__version__} cannot use {options.device!r}. Install a build "
            "for your card, or give DEVICE=mps or DEVICE=cpu."
        ) from error
    dtypes = ["float32"] if device.type == "mps" else ["float32", "float64"]
    timings = [
        changed(run, dtype=dtype, on_device=on_device)
        for run in runs
        for dtype in dtypes
        for on_device in (False, True)
    ]
    return timings if options.no_tests else [changed(timings[0], problem=TESTS), *timings]


def measure(run: Run) -> dict:
    """A failure gets a row too."""
    if run.problem == TESTS:
        return run_tests(run.device)
    try:
        return {"passed": True, **time_call(run)}
    except Exception as error:
        return {"passed": False, "output": anonymous(repr(error))[:200]}


def time_call(run: Run) -> dict:
    torch.manual_seed(0)
    like = torch.empty(0, dtype=getattr(torch, run.dtype), device=place_of(run))
    search, fun, x0, keywords = PROBLEMS[run.problem](like, run.scale)
    search(fun, x0, max_evals=40, progress=False, **keywords)  # Loads the kernels.
    start = time.perf_counter()
    result = search(fun, x0, max_time=run.cap, progress=False, **keywords)
    return {
        "value": result.fun.mean().item(),  # Waits for the device, so the clock sees all the work.
        "success": torch.as_tensor(result.success).float().mean().item(),
        "evaluations": result.nfev,
        "seconds": time.perf_counter() - start,
    }


def place_of(run: Run) -> str:
    return run.device if run.on_device else "cpu"


def run_tests(device: str) -> dict:
    """The end of pytest's output, and whether all passed."""
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "-m", "on_device"]
    done = subprocess.run(
        [*command, "--device", device], cwd=ROOT, capture_output=True, text=True, check=False
    )
    output = anonymous((done.stdout + done.stderr)[-20_000:]).strip()
    return {"output": output, "passed": done.returncode == 0}


def anonymous(text: str) -> str:
    folders = "|".join(re.escape(str(path)) for path in (ROOT, sys.prefix, Path.home()))
    return re.sub(folders, "...", text)


def machine(device: torch.device) -> str:
    facts = {
        "torch_cnmge": torch_cnmge.__version__,
        "torch": f"{torch.__version__}, CUDA {torch.version.cuda}",
        "Python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        "CPU": f"{os.cpu_count()} cores, {torch.get_num_threads()} threads",
        "Device": torch.cuda.get_device_name(device) if device.type == "cuda" else str(device),
    }
    return markdown_table(("Part", "Version"), facts.items())


def write(rows: list[Row], options: Options) -> None:
    text, table, on_cpu = f"# Device report\n\n{machine(torch.device(options.device))}\n", [], {}
    for row in rows:
        call, label = (row.problem, row.dtype), (row.problem, row.dtype, place_of(row))
        if row.problem == TESTS:
            text += f"\n## Tests\n\n```text\n{row.output}\n```\n"
        elif not row.passed:
            table.append((*label, row.output, None, None, None, None))
        else:
            if not row.on_device:
                on_cpu[call] = row.seconds
            gain = on_cpu[call] / row.seconds if call in on_cpu else None
            costs = row.evaluations, row.seconds, gain
            table.append((*label, f"{row.value:.7g}", row.success, *costs))
    text += f"\n## Calls of at most {options.cap:g} seconds\n\n{markdown_table(HEADER, table)}\n"
    options.markdown.write_text(text, encoding="utf-8")


def report(rows: list[Row], options: Options) -> int:
    write(rows, options)
    print(f"Wrote {options.markdown}.")
    return int(not all(row.passed for row in rows))


STUDY = Study(
    measure,
    report,
    problems=PROBLEMS,
    cap=20,
    settings={
        "--device": {"default": "cuda"},
        "--scale": {"type": positive, "default": 1.0, "help": "a factor on the problems' sizes"},
    },
    options={
        "--markdown": {"type": Path, "default": "gpu-report.md", "help": "the file to write"},
        "--no-tests": {"action": "store_true"},
    },
    select=select,
    after_run=write,
    resumes=False,
)
