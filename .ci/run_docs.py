"""Run the Python blocks of each given page, in order and in one namespace for each page."""

import re
import sys
import warnings
from pathlib import Path

import ctrl_side

warnings.simplefilter("error", ctrl_side.DescriptorWarning)
for page in map(Path, sys.argv[1:]):
    text, namespace = page.read_text(encoding="utf-8"), {}
    for block in re.finditer(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        padding = "\n" * text.count("\n", 0, block.start(1))  # keeps line numbers in tracebacks
        exec(compile(padding + block[1], str(page), "exec"), namespace)
