"""Time streamsketch beside its peers, and print each one's accuracy."""

import argparse
import importlib
import pkgutil

from bench import groups
from bench.hardware import describe_machine
from bench.harness import Settings, Unavailable


def main() -> None:
    known = [module.name for module in pkgutil.iter_modules(groups.__path__)]
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="GROUP", help=f"default: {' '.join(known)}")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the number of rows")
    parser.add_argument("--repeats", type=int, default=5, help="timed runs, and seeds")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in known]:
        parser.error(f"there is no group {unknown[0]!r}; choose from {', '.join(known)}")
    if not arguments.scale > 0 or arguments.repeats < 1:
        parser.error("--scale and --repeats must be positive")

    settings = Settings(arguments.scale, arguments.repeats)
    print(describe_machine())
    print(f"Medians of {settings.repeats} runs after a warm-up, at scale {settings.scale:g}.")
    for name in arguments.names or known:
        try:
            for report in importlib.import_module(f"bench.groups.{name}").run(settings):
                print(f"\n## {name}: {report}", flush=True)
        except Unavailable as reason:
            print(f"\n## {name}: skipped. {reason}", flush=True)


if __name__ == "__main__":
    main()
