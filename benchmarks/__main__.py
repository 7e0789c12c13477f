import argparse
import os
import shutil
import sys
import tempfile
from pathlib import Path

from tests.support.secret_service import PROGRAMS

from . import api, commands, growth, memory, mounts, report

GROUPS = {
    group.__name__: group
    for group in (
        api.large, api.small, api.ranges, api.parquet,
        mounts.mount, commands.commands, memory.memory, growth.growth,
    )
}  # fmt: skip


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description="Needs Linux.")
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"of: {', '.join(GROUPS)}")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--dir", default="/dev/shm", help="where to work; needs 12 GiB")
    parser.add_argument("--chart", metavar="FILE", help="draw the ratios, as SVG or PNG")
    arguments = parser.parse_args()
    if unknown := set(arguments.groups) - set(GROUPS):
        parser.error(f"no such group: {', '.join(unknown)}")
    needed = (*report.PEERS, *PROGRAMS, "fusermount3")
    if missing := [program for program in needed if not shutil.which(program)]:
        packages = "age dbus fuse3 gnome-keyring gocryptfs rclone"
        sys.exit(f"missing {', '.join(missing)}; run `apt-get install {packages}`")

    for name in [name for name in os.environ if name.startswith("HACKEY_")]:
        del os.environ[name]
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each command would compile its imports
    print(report.machine(arguments.dir), "", report.TABLE_HEAD, sep="\n", flush=True)
    rows = []
    for name in arguments.groups or GROUPS:
        with tempfile.TemporaryDirectory(dir=arguments.dir) as home:
            os.environ["HACKEY_STATE_DIR"] = f"{home}/state"
            for row in GROUPS[name](Path(home), arguments.rounds):
                print(report.table_line(row), flush=True)
                rows.append(row)
    if arguments.chart:
        report.chart(rows, arguments.chart)


main()
