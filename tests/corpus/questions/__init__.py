"""What is asked of a model. Each topic takes its `Truth` and yields `Question`s."""

from . import analysis, conversions, designs, runs

TOPICS = [
    analysis.roots,
    analysis.gains,
    analysis.verdicts,
    conversions.conversions,
    designs.lqr,
    designs.place,
    runs.runs,
]


def questions(truth):
    """Those whose answer the data settles."""
    return [question for topic in TOPICS for question in topic(truth) if question.expected.sharp]
