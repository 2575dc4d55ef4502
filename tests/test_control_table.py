"""The table in docs/python-control.md says what python-control really does."""

import inspect
import re
import warnings
from importlib.util import find_spec
from pathlib import Path

import control
import matplotlib.pyplot as plt
import numpy as np
import pytest

import ctrl_side as cs

PAGE = (Path(__file__).parents[1] / "docs" / "python-control.md").read_text(encoding="utf-8")
ROWS = re.findall(
    r"^\| (the system|`to_ss\(\)`|`to_tf\(\)`|`to_nlsys\(\)`) \| (`\w+`,.*) \|$", PAGE, re.MULTILINE
)
TABLE = [(name, form) for form, names in ROWS for name in re.findall(r"`(\w+)`", names)]

TIME, PARTNER = np.arange(20) * 0.1, control.ss(0.5, 1, 1, 0, 0.1)
ARGUMENTS = {
    "evalfr": (2j,),
    "frd": ([1, 2],),
    "series": (PARTNER,),
    "parallel": (PARTNER,),
    "feedback": (PARTNER,),
    "append": (PARTNER,),
    "forced_response": (TIME, 1),
    "input_output_response": (TIME, 1),
    "initial_response": (TIME, 0),
    "dlqr": (np.eye(2), 1),
    "balred": (1,),
    "balanced_reduction": (1,),
    "lqr": (np.eye(2), 1),
    "freqresp": ([1, 2, 3],),
    "disk_margins": (np.arange(1.0, 9),),
    "similarity_transform": (2 * np.eye(2),),
    "find_operating_point": (0, 0),
    **dict.fromkeys(["dlqe", "lqe", "create_estimator_iosystem"], (1, 1)),
    **dict.fromkeys(["common_timebase", "augw", "gangof4_response", "gangof4_plot"], (PARTNER,)),
    **dict.fromkeys(
        ["describing_function_response", "describing_function_plot"],
        (control.saturation_nonlinearity(1), [1, 2], np.arange(1.0, 9)),
    ),
    "model_reduction": ([1], "truncate"),
    "create_statefbk_iosystem": (np.ones((1, 2)),),
    "connect": ([[1, -1]], [1], [1]),
    "gram": ("c",),
    "linearize": (0, 0),
}
SYSTEM_ARGUMENTS = {"sys", "sys1", "sysdata", "syslist", "system", "plant", "data", "P", "H", "g"}


def call(name, system):
    if name == "interconnect":
        return control.interconnect([system], inplist="u[0]", outlist="y[0]")
    if name == "sisotool":
        control.sisotool(system)
        return plt.gcf().axes[0]
    if name == "combine_tf":
        return control.combine_tf([[system, system]])
    if name == "create_statefbk_iosystem" and isinstance(system, control.StateSpace):
        system = control.ss(system.A, system.B, np.eye(2), 0, system.dt)  # it reads all states
    return getattr(control, name)(system, *ARGUMENTS.get(name, ()))


def test_the_table_was_found():
    assert len(ROWS) == 4


@pytest.mark.filterwarnings(
    "ignore::UserWarning", "ignore::RuntimeWarning", "ignore::FutureWarning"
)
@pytest.mark.parametrize(("name", "form"), TABLE)
def test_row(name, form):
    system = cs.from_dae(1, 0.3, 2, 1, dt=0.1, Cp=1)
    if form != "the system":
        refusals = (TypeError, AttributeError, ValueError, NotImplementedError, cs.AccuracyWarning)
        with warnings.catch_warnings(), pytest.raises(refusals):  # noqa: PT012
            warnings.simplefilter("error", cs.AccuracyWarning)
            call(name, system)
        system = getattr(system, form.strip("`()"))()
    assert call(name, system) is not None


def test_every_function_that_takes_a_system_is_on_the_page():
    functions = dict(inspect.getmembers(control, inspect.isfunction))
    listed = {functions.get(name) for name in re.findall(r"`(\w+)`", PAGE)}
    missing = [
        name
        for name, function in functions.items()
        if function not in listed
        and name[0] != "_"
        and next(iter(inspect.signature(function).parameters), "") in SYSTEM_ARGUMENTS
    ]
    assert not missing


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_connect_closes_the_loop():
    system = cs.from_dae(1, 0.3, 2, 1, dt=0.1, Cp=1)
    assert call("connect", system)(2j) == pytest.approx(1 / (1 + 1 / system(2j)))


def test_feedback_with_their_system_first():
    system = cs.from_dae(1, 0.3, 2, 1, dt=0.1, Cp=1)
    with pytest.raises((TypeError, AttributeError)):
        control.feedback(PARTNER, system)
    expected = control.feedback(PARTNER, system.to_ss())(2j)
    assert cs.from_ss(PARTNER).feedback(system)(2j) == pytest.approx(expected)


def test_ispassive_works_or_says_why_not():
    system = cs.from_ss(control.tf([2, 0], [1, -0.5], True))
    if find_spec("cvxopt"):
        assert system.ispassive()
    else:
        with pytest.raises(cs.DescriptorError, match="cvxopt"):
            system.ispassive()
