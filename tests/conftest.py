import gc

import pytest
import torch
from hypothesis import given, settings, strategies


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="the device of the `device` fixture")
    parser.addoption("--download", action="store_true", help="let tests download pretrained models")


def pytest_configure(config):
    config.addinivalue_line("markers", "on_device: runs on the device that --device names")
    config.addinivalue_line("markers", "slow: takes seconds, so `make test-slow` runs it")
    torch.set_num_threads(1)  # The tensors are small, and the workers share the cores.


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "device" in item.fixturenames or "[cuda-" in item.name:
            item.add_marker("on_device")


def pytest_collection_finish():
    # On first use, Hypothesis looks for the holder of its generator, and cannot see a frozen one.
    settings(database=None)(given(strategies.none())(lambda _: None))()
    gc.freeze()  # Otherwise each full collection walks every object that the imports have made.


@pytest.fixture
def device(request):
    device = torch.device(request.config.getoption("--device"))
    if device.type == "cuda" and not torch.cuda.is_available():
        pytest.skip("no CUDA device")
    return device
