import os
import shutil
from pathlib import Path

import pytest
import torch
from hypothesis import settings
from processes import skip_drawing

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")
torch.set_num_threads(1)
os.environ.setdefault("OMP_NUM_THREADS", "1")  # Tests run side by side.

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="session")
def shared_data():
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("needs the real input files in ../shared/data")
    return folder


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    """Whatever a test writes by default lands outside the checkout."""
    monkeypatch.chdir(tmp_path)


def pytest_runtest_setup(item):
    if item.get_closest_marker("compiles") and torch.__version__ < "2.13":
        pytest.skip("compiling is tested from torch 2.13 on")
    if item.get_closest_marker("compiles") and not shutil.which(os.environ.get("CXX", "g++")):
        pytest.skip("needs a C++ compiler")


@pytest.fixture(autouse=True)
def no_drawing(request, monkeypatch):
    if "draws" not in request.keywords:
        skip_drawing(monkeypatch.setattr)
