"""Time streamsketch beside its peers, and print each one's accuracy."""

import argparse
import importlib
import pkgutil

from bench import beside, groups
from bench.hardware import describe_machine
from bench.harness import Settings, Unavailable
from bench.page import write_section


def main() -> None:
    known = [module.name for module in pkgutil.iter_modules(groups.__path__)]
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="GROUP", help=f"default: {' '.join(known)}")
    parser.add_argument(
        "--scale",
        type=float,
        help=f"multiplies the number of rows; default: 1, or {beside.SCALE} with --beside",
    )
    parser.add_argument("--repeats", type=int, default=5, help="timed runs, and seeds")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument(
        "--page", action="store_true", help="also rewrite docs/reference/performance.md"
    )
    mode.add_argument(
        "--beside",
        metavar="REV_OR_DIR",
        help="time our own rows here and in another commit or checkout, in turns; default groups: "
        + " ".join(beside.GROUPS),
    )
    arguments = parser.parse_args()
    if arguments.scale is None:
        arguments.scale = 1.0 if arguments.beside is None else beside.SCALE
    if unknown := [name for name in arguments.names if name not in known]:
        parser.error(f"there is no group {unknown[0]!r}; choose from {', '.join(known)}")
    if not arguments.scale > 0 or arguments.repeats < 1:
        parser.error("--scale and --repeats must be positive")

    settings = Settings(arguments.scale, arguments.repeats, arguments.page)
    if arguments.beside is not None:
        try:
            other = beside.checkout(arguments.beside)
        except Unavailable as reason:
            parser.error(str(reason))
        print(
            f"{describe_machine()}\nMedians of up to {settings.repeats} runs after a warm-up, at "
            f"scale {settings.scale:g}.\n"
            f"Ratio: the time here over that of {arguments.beside}. Above 1, here is slower."
        )
        for report in beside.compare(other, arguments.names or beside.GROUPS, settings):
            print(f"\n## {report}", flush=True)
        return
    method = (
        f"{describe_machine()}\nMedians of {settings.repeats} runs after a warm-up, at scale "
        f"{settings.scale:g}.\n"
        "Ratio: the peer's time over each of ours, in order. Below 1, the peer wins."
    )
    print(method)
    if settings.writes_page:
        write_section("machine", "\n".join(f"- {line}" for line in method.splitlines()))
    for name in arguments.names or known:
        reports = []
        try:
            for report in importlib.import_module(f"bench.groups.{name}").run(settings):
                print(f"\n## {name}: {report}", flush=True)
                reports.append(f"### {str(report)[0].upper()}{str(report)[1:]}\n")
        except Unavailable as reason:
            print(f"\n## {name}: skipped. {reason}", flush=True)
        if settings.writes_page and reports:
            write_section(name, "\n".join(reports))


if __name__ == "__main__":
    main()
