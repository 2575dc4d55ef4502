"""The released examples, and the code in the released pages, run unchanged and with no warning."""

import runpy
import sys
from pathlib import Path

import pytest

import ctrl_side as cs

SNIPPETS = Path(__file__).with_name("snippets")

pytestmark = pytest.mark.filterwarnings("error::ctrl_side.DescriptorWarning")


@pytest.fixture
def run(tmp_path, monkeypatch):
    def as_script(name):
        path = str(SNIPPETS / f"{name}.txt")
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [path])
        return runpy.run_path(path, run_name="__main__")

    return as_script


@pytest.mark.parametrize("name", ["leontief", "leslie", "robot_arm", "rotating_guide", "structure"])
def test_example_saves_its_figure(name, run, tmp_path):
    run(f"example_{name}")
    assert (tmp_path / f"{name}.png").stat().st_size > 0


@pytest.mark.parametrize("name", ["readme", "tutorial", "python_control"])
def test_page_builds_its_systems(name, run):
    names = run(f"page_{name}")
    assert any(isinstance(value, cs.DescriptorSystem2) for value in names.values())
