"""`mount.fuse.hackey`, the helper that `mount` runs for a line of /etc/fstab."""

import argparse
import os
import re
import sys

from hackey_vault import UsageError
from hackey_vault.cli.options import Settings, refuse_secret
from hackey_vault.cli.output import exit_code, prepare_streams, report_error

from .needs import require_fuse
from .options import Options, parse_id, parse_umask

_SWITCHES = ("allow_other", "copy_hard_links")
_VALUES = ("key_file", "identity", "trust", "state_dir", "folder", "at", "uid", "gid", "umask")
_OPPOSITES = {"ro": "rw", "rw": "ro", "noexec": "exec", "exec": "noexec"}
# These speak to `mount` or systemd, or of things that every mount of a vault settles one way.
_NOT_FOR_US = re.compile(
    r"defaults|(no)?(auto|user|users|owner|group|dev|suid|atime|diratime|relatime|lazytime)"
    r"|nofail|_netdev|async|default_permissions|comment|[xX]-.*"
)
_OPTION = re.compile(r'(?:[^,"]|"[^"]*")+')
_PASSWORD_IN_URL = re.compile(r"://[^/]*:[^/]*@")


def read_options(text: str, *, sloppy: bool) -> dict[str, str]:
    """Each option that matters here, with its value. A value with a comma is in double quotes."""
    given: dict[str, str] = {}
    if text.count('"') % 2:
        raise UsageError("a double quote in the mount options is not closed")
    for option in _OPTION.findall(text):
        name, has_value, value = option.replace('"', "").partition("=")
        refuse_secret(option, "save it in a file of mode 600, and give that as key_file=")
        if name in _VALUES and not value:
            raise UsageError(f"the mount option {name} needs a value, as in {name}=...")
        if name in (*_SWITCHES, *_OPPOSITES) and has_value:
            raise UsageError(f"the mount option {name} takes no value; to turn it off, drop it")
        if name in (*_VALUES, *_SWITCHES, *_OPPOSITES):
            given.pop(_OPPOSITES.get(name, name), None)
            given[name] = value
        elif name == "remount":
            raise UsageError("a vault cannot be remounted; unmount it, and mount it again")
        elif not (sloppy or _NOT_FOR_US.fullmatch(name)):
            known = ", ".join(("ro", *_SWITCHES, *(f"{each}=" for each in _VALUES)))
            # Anything but a short word might be a secret that was pasted in.
            shown = f" {name}" if re.fullmatch(r"[a-z_-]{1,24}", name) else ""
            raise UsageError(f"unknown mount option{shown}; a vault's are {known}")
    return given


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "mount.fuse.hackey", description="Mount a vault for mount(8). By hand, use `hackey mount`."
    )
    parser.add_argument("vault", help="the name, path or URL of the vault")
    parser.add_argument("dir", help="where to mount it")
    parser.add_argument("-o", dest="options", action="append", default=[], help="as in fstab")
    parser.add_argument("-f", dest="fake", action="store_true", help="only check the options")
    parser.add_argument("-s", dest="sloppy", action="store_true", help="ignore unknown options")
    parser.add_argument("-n", "-v", action="store_true", help="ignored")
    parser.add_argument("-t", metavar="TYPE", help="ignored")
    return parser.parse_args()


def _mount(arguments: argparse.Namespace) -> None:
    require_fuse()
    from . import cli, places

    given = read_options(",".join(arguments.options), sloppy=arguments.sloppy)
    if _PASSWORD_IN_URL.search(arguments.vault):
        raise UsageError(
            "every user can read fstab and the list of mounts, so the vault's URL must hold no "
            "password; put that in fsspec's configuration, or use a key"
        )
    if "state_dir" in given:
        os.environ["HACKEY_STATE_DIR"] = given["state_dir"]
    options = Options(
        read_only="ro" in given,
        at=given.get("at"),
        folder=given.get("folder"),
        allow_other="allow_other" in given,
        uid=parse_id(given.get("uid"), "user"),
        gid=parse_id(given.get("gid"), "group"),
        umask=parse_umask(given.get("umask")),
        copy_hard_links="copy_hard_links" in given,
        source=arguments.vault,
        no_exec="noexec" in given,
    )
    options.require_sensible()
    settings = Settings.resolve(
        arguments.vault, given.get("identity"), given.get("key_file"), given.get("trust")
    )
    # `mount -a` cannot always tell that a line is mounted already, and must not fail for that.
    if not (arguments.fake or places.is_serving(os.path.realpath(arguments.dir), options.source)):
        cli.start(settings, arguments.dir, options)


def main() -> None:
    prepare_streams()
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)  # a prompt would hold up the boot
    try:
        _mount(_arguments())
    except (OSError, UsageError) as error:
        report_error(error)
        sys.exit(exit_code(error))
