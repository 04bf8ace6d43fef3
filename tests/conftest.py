import gc

import pytest
import torch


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
    gc.freeze()  # Otherwise each full collection walks every object that the imports have made.


@pytest.fixture
def device(request):
    device = torch.device(request.config.getoption("--device"))
    if device.type == "cuda" and not torch.cuda.is_available():
        pytest.skip("no CUDA device")
    return device
