"""A quick slice of the corpus. `python -m tests.corpus` runs the whole."""

from .cases import cases, results
from .report import faults, line


def test_every_eighth_model():
    # Eight shares no factor with the cycles of dt and of the feedback's strength.
    found = [result for case in cases()[::8] for result in results(case)]
    assert len(found) > 300
    assert not faults(found), "\n".join(line(r) for r in found if r.outcome != "right")
