"""Seeded engineering models, with answers that owe nothing to the package.

`python -m tests.corpus --help` tells how to run them. `families` lists the models, `questions` what
is asked of each, and `tolerance` what counts as right.
"""
