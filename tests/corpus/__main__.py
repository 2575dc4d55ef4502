"""Check the package on seeded engineering models, and count right, loud and silently wrong."""

import argparse
import sys

from .cases import Case, cases, results
from .families import FAMILIES
from .report import faults, line, table


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.corpus", description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--larger", action="store_true", help="models of up to twice the size")
    parser.add_argument("--family", action="append", choices=FAMILIES, help="may be repeated")
    parser.add_argument("--verbose", action="store_true", help="list the right results too")
    parser.add_argument(
        "--case", metavar="ID", help="rerun beams/0/3 or beams/0/3/poles, with tracebacks"
    )
    options = parser.parse_args()

    chosen, only = cases(options.seed, options.larger, options.family), None
    if options.case:
        parts = options.case.split("/")
        chosen, only = [Case.parse("/".join(parts[:3]))], "".join(parts[3:]) or None
    found = []
    for case in chosen:
        for result in results(case, only, trace=bool(options.case)):
            found.append(result)
            if options.verbose or options.case or result.outcome != "right":
                print(line(result), flush=True)
    print(f"\n{table(found)}\n")
    problems = faults(found) if found else ["nothing was asked"]
    print(f"Failed: {'; '.join(problems)}." if problems else "Passed.")
    return bool(problems)


if __name__ == "__main__":
    sys.exit(main())
