"""Fresh processes that use the package of a given checkout, and these benchmarks."""

import importlib.util
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path


def process_pool(workers: int, checkout: str | None = None) -> ProcessPoolExecutor:
    """Without a `checkout`, the workers import the same package as this process does."""
    if checkout is None:
        source = importlib.util.find_spec("torch_cnmge").origin
    else:
        source = str(Path(checkout, "torch_cnmge", "__init__.py"))
    context = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(workers, context, _import_package, (source,))


def _import_package(source: str) -> None:
    # Putting the checkout on sys.path would bring in its own `benchmarks` too.
    if "torch_cnmge" in sys.modules:
        raise RuntimeError("The runner must not import torch_cnmge before it picks the checkout.")
    spec = importlib.util.spec_from_file_location("torch_cnmge", source)
    sys.modules["torch_cnmge"] = package = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(package)
