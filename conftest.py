import os

import matplotlib
import matplotlib.pyplot as plt
import pytest

matplotlib.use("Agg")
# Parallel workers inherit this. Otherwise their linear algebra threads fight for the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")
