"""Run the named benchmarks, or all of them; exit 1 if a figure misses its target."""

import argparse
import sys
from importlib import import_module

NAMES = ["paper", "accuracy", "speed", "scale", "reading", "plant", "analysis"]


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=", ".join(NAMES))
    names = parser.parse_args().names or NAMES
    if unknown := set(names) - set(NAMES):
        parser.error(f"no such benchmark: {', '.join(sorted(unknown))}")
    short = 0
    for name in names:
        print(f"\n{name}", flush=True)
        for figure in import_module(f"benchmarks.{name}").measure():
            print(f"  {figure}", flush=True)
            short += not figure.holds
    return 1 if short else 0


if __name__ == "__main__":
    sys.exit(main())
