"""Install the wheel, the sdist and a git URL outside the checkout, and run the demo on each.

The demo must run as machine code, with no C compiler on the path. All three come from the last
commit. The environments borrow torch and the other dependencies from the Python that runs this
script, so that they are not downloaded three times.
"""

import os
import site
import subprocess
import sys
import tempfile
import venv
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PROBE = """
import os, runpy, sys
os.environ["PATH"] = os.path.dirname(sys.executable)
from importlib.metadata import version
from pathlib import Path
import torch_cnmge

folder = Path(torch_cnmge.__file__).parent
assert folder.is_relative_to(sys.prefix), f"imported from {folder}"
assert (folder / "py.typed").exists(), "py.typed is missing"
assert version("torch_cnmge") == torch_cnmge.__version__, "the versions differ"
for name in dir(torch_cnmge):
    getattr(torch_cnmge, name)  # Loads the submodules.
demo = runpy.run_path(sys.argv[1])
assert demo["problem"].solved(demo["result"].fun), "the demo missed the known minimum"
assert demo["result"].engine == "native", "the demo did not run as machine code"
"""


def run(*command: object, cwd: Path) -> None:
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(list(map(str, command)), cwd=cwd, env=environment, check=False)
    if done.returncode:
        sys.exit(f"Failed with status {done.returncode}.")


def check_contents(wheel: Path, source: Path) -> None:
    """The wheel holds the whole package and nothing else."""
    with zipfile.ZipFile(wheel) as archive:
        packed = {name for name in archive.namelist() if ".dist-info/" not in name}
    files = (path for path in (source / "torch_cnmge").rglob("*") if path.is_file())
    if difference := packed ^ {path.relative_to(source).as_posix() for path in files}:
        sys.exit(f"The wheel and the source differ in: {', '.join(sorted(difference))}")


def make_environment(folder: Path) -> Path:
    venv.create(folder, symlinks=os.name != "nt")
    # A folder named in a .pth file has its own .pth files ignored, so an editable install of the
    # checkout does not come along.
    packages = next(folder.rglob("site-packages"))
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    return folder / ("Scripts" if os.name == "nt" else "bin") / "python"


def main() -> None:
    with tempfile.TemporaryDirectory() as temporary:
        work = Path(temporary).resolve()
        source, dist = work / "source", work / "dist"
        run("git", "clone", "--quiet", ROOT, source, cwd=work)
        # `build` makes the wheel from the sdist, which shows that the sdist is whole.
        run(sys.executable, "-m", "build", "--quiet", "--outdir", dist, source, cwd=work)
        (wheel,), (sdist,) = dist.glob("*.whl"), dist.glob("*.tar.gz")
        check_contents(wheel, source)
        for name, target in {
            "wheel": wheel,
            "sdist": sdist,
            "git": f"git+{source.as_uri()}",
        }.items():
            print(f"\n{name}:", flush=True)
            python = make_environment(work / name)
            install = ("-m", "pip", "install", "--quiet", "--no-deps", "--ignore-installed")
            run(python, *install, target, cwd=work)
            run(python, "-c", PROBE, source / "examples" / "demo.py", cwd=work)
    print("\nAll three work.")


if __name__ == "__main__":
    main()
