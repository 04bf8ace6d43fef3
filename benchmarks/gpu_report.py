"""Run the device tests, time default calls on the CPU and on a device, and write one Markdown file.

The file is rewritten after each step, so a crash leaves what came before it. It holds no path and
no name of a user or a machine.
"""

import argparse
import os
import platform
import re
import subprocess
import sys
import time
from pathlib import Path

import torch

import torch_cnmge
from benchmarks.arguments import positive
from benchmarks.tables import markdown_table
from torch_cnmge import suite

ROOT = Path(__file__).parents[1]
HEADER = "Problem", "Type", "Device", "Value", "Success", "Evaluations", "Seconds", "CPU / this"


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


PROBLEMS = cluster, wells, network, sphere, fits


def timed(build, like: torch.Tensor, scale: float, seconds: float) -> list:
    """The mean value, the share of successes, the evaluations and the seconds."""
    torch.manual_seed(0)
    search, fun, x0, keywords = build(like, scale)
    search(fun, x0, max_evals=40, progress=False, **keywords)  # Loads the kernels.
    start = time.perf_counter()
    result = search(fun, x0, max_time=seconds, progress=False, **keywords)
    value = result.fun.mean().item()  # A wait, so that the clock sees all the work.
    success = torch.as_tensor(result.success).float().mean().item()
    return [f"{value:.7g}", success, result.nfev, time.perf_counter() - start]


def comparisons(device: torch.device, scale: float, seconds: float):
    """Rows of the table. A failure gets a row too."""
    dtypes = (torch.float32,) if device.type == "mps" else (torch.float32, torch.float64)
    for build in PROBLEMS:
        for dtype in dtypes:
            times = []
            for place in (torch.device("cpu"), device):
                row = [build.__name__, str(dtype).removeprefix("torch."), place.type]
                try:
                    row += timed(build, torch.empty(0, dtype=dtype, device=place), scale, seconds)
                except Exception as error:
                    yield [*row, anonymous(repr(error))[:200], *[None] * 4]
                    break
                times.append(row[-1])
                yield [*row, times[0] / times[-1]]


def run_tests(device: torch.device) -> tuple[str, bool]:
    """The end of pytest's output, and whether all passed."""
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "-m", "on_device"]
    done = subprocess.run(
        [*command, "--device", str(device)], cwd=ROOT, capture_output=True, text=True, check=False
    )
    return anonymous((done.stdout + done.stderr)[-20_000:]).strip(), done.returncode == 0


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


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--device", default="cuda")
    add("--out", type=Path, default=Path("gpu-report.md"))
    add("--scale", type=positive, default=1.0, help="a factor on the sizes of the problems")
    add("--seconds", type=positive, default=20.0, help="the cap on each call (default: 20)")
    add("--no-tests", action="store_true")
    options = parser.parse_args(argv)
    try:
        device = torch.empty(1, device=options.device).device
    except (RuntimeError, AssertionError):
        parser.error(
            f"--device: torch {torch.__version__} cannot use {options.device!r}. Install a build "
            "for your card, or give DEVICE=mps or DEVICE=cpu."
        )
    head, rows, passed = f"# Device report\n\n{machine(device)}\n", [], True
    options.out.write_text(head, encoding="utf-8")
    if not options.no_tests:
        output, passed = run_tests(device)
        head += f"\n## Tests\n\n```text\n{output}\n```\n"
        options.out.write_text(head, encoding="utf-8")
    head += f"\n## Calls of at most {options.seconds:g} seconds\n\n"
    for row in comparisons(device, options.scale, options.seconds):
        rows.append(row)
        print(*row, flush=True)
        options.out.write_text(head + markdown_table(HEADER, rows) + "\n", encoding="utf-8")
    print(f"Wrote {options.out}.")
    return int(not passed or any(row[-1] is None for row in rows))


if __name__ == "__main__":
    sys.exit(main())
