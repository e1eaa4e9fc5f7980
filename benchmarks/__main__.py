"""Run the named benchmarks, or all of them; exit 1 if a figure misses its target."""

import argparse
import sys
import time
from importlib import import_module

NAMES = [
    *("paper", "accuracy", "real", "speed", "scale", "reading"),
    *("plant", "growth", "scale_out", "analysis", "cycles", "condition", "view"),
]


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"{', '.join(NAMES)}; or one function, as in speed.start_up"
    )
    names = parser.parse_args().names or NAMES
    if unknown := {name.partition(".")[0] for name in names} - set(NAMES):
        parser.error(f"no such benchmark: {', '.join(sorted(unknown))}")
    short = 0
    for name in names:
        module, _, part = name.partition(".")
        measure = getattr(import_module(f"benchmarks.{module}"), part or "measure", None)
        if measure is None:
            parser.error(f"benchmarks/{module}.py has no function {part}")
        print(f"\n{name}", flush=True)
        start = time.perf_counter()
        for figure in measure():
            print(f"  {figure}", flush=True)
            short += not figure.holds
        print(f"  took {time.perf_counter() - start:.0f} s", flush=True)
    return 1 if short else 0


if __name__ == "__main__":
    sys.exit(main())
