import argparse
import os
import pkgutil
import shutil
import sys
import tempfile
import time
from importlib import import_module
from pathlib import Path

from . import chart, report
from .frame import BENCHMARKS, Bench, Benchmark, OfRelease
from .program import HACKEY
from .timing import Row


def parse() -> argparse.Namespace:
    groups: dict[str, list[str]] = {}
    for each in BENCHMARKS:
        groups.setdefault(each.group, []).append(each.name + " (only by name)" * each.slow)
    parser = argparse.ArgumentParser(
        "python -m benchmarks",
        description="Hackey Vault beside its peers. Needs Linux.",
        epilog="\n".join(f"{group}: {', '.join(names)}" for group, names in groups.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help="a benchmark or a group, from below")
    add("--rounds", type=int, help="5, or 3 with --tenfold")
    add("--release", metavar="COMMIT", help="against that release, and not against the peers")
    add("--tenfold", action="store_true", help="at ten times the size")
    add("--on", choices=["memory", "disk"], help="and not on both")
    add("--memory", default="/dev/shm", metavar="FOLDER", help="on tmpfs (%(default)s)")
    add("--disk", default="/var/tmp", metavar="FOLDER", help="on a real disk (%(default)s)")
    add("--write", type=Path, metavar="PAGE", help="put the rows into docs/performance.md")
    arguments = parser.parse_args()
    if arguments.release and arguments.write:
        parser.error("the page compares with peers, so leave out --write or --release")
    if unknown := set(arguments.names) - {each.name for each in BENCHMARKS} - set(groups):
        parser.error(f"no such benchmark: {', '.join(unknown)}")
    return arguments


def media(each: Benchmark, arguments: argparse.Namespace) -> list[str]:
    if arguments.on:
        return [arguments.on] * (each.disk or arguments.on == "memory")
    if arguments.tenfold:
        return ["memory" if 20 * each.room < shutil.disk_usage(arguments.memory).free else "disk"]
    return ["memory", "disk"] if each.disk else ["memory"]


def measure(each: Benchmark, medium: str, arguments: argparse.Namespace) -> list[Row]:
    rows, scale = [], 10 if arguments.tenfold else 1
    rounds = arguments.rounds or (3 if arguments.tenfold else 5)
    with tempfile.TemporaryDirectory(prefix="hackey-", dir=getattr(arguments, medium)) as home:
        os.environ.update(HACKEY_STATE_DIR=f"{home}/state", HACKEY_CONFIG_DIR=f"{home}/config")
        for row in each.function(Bench(Path(home), scale, rounds, medium == "disk")):
            if arguments.release:
                if isinstance(row.ours, OfRelease) or (rows and rows[-1].work == row.work):
                    continue  # it names another contender, which did not run
                row = row._replace(against=f"release {arguments.release}")
            if arguments.tenfold and medium == "disk":
                row = row._replace(work=f"{row.work}, on disk")
            print(report.line(row), flush=True)
            rows.append(row)
    return rows


def main() -> None:
    for module in pkgutil.iter_modules([os.path.dirname(__file__)]):
        if module.name != "__main__":
            import_module(f".{module.name}", __package__)
    arguments = parse()
    names = set(arguments.names)
    chosen = [
        each
        for each in sorted(BENCHMARKS, key=lambda each: each.group != "files")
        if each.name in names or (not each.slow and (each.group in names or not names))
        if each.scales or not arguments.tenfold
        if each.in_releases or not arguments.release
    ]
    programs = sorted({program for each in chosen for program in each.programs})
    if missing := [program for program in programs if not shutil.which(program)]:
        sys.exit(f"missing {', '.join(missing)}; docs/performance.md says where to get them")
    for name in [name for name in os.environ if name.startswith("HACKEY_")]:
        del os.environ[name]
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each command would compile its imports

    with tempfile.TemporaryDirectory(prefix="hackey-release-") as folder:
        if arguments.release:
            HACKEY.build_release(arguments.release, Path(folder))
        measure_all(chosen, arguments)


def measure_all(chosen: list[Benchmark], arguments: argparse.Namespace) -> None:
    machine = report.machine(arguments.disk)
    print(machine, "", report.HEAD, sep="\n", flush=True)
    failed = []
    for each in chosen:
        for medium in media(each, arguments):
            started = time.monotonic()
            try:
                rows = measure(each, medium, arguments)
            except Exception as error:
                print(f"{each.name} failed: {error!r}", file=sys.stderr)
                failed.append(each.name)
                continue
            print(f"({each.name}, {medium}: {time.monotonic() - started:.0f} s)", file=sys.stderr)
            if arguments.write:
                table = "tenfold" if arguments.tenfold else medium
                report.write(arguments.write, "growth" if each.group == "growth" else table, rows)
                report.replace(arguments.write, "machine", machine)
                drawn = chart.draw(report.bars_of(arguments.write))
                arguments.write.with_suffix(".svg").write_text(drawn)
    if failed:
        sys.exit(f"failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
