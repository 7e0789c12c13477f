"""Run pytest with the product on an imitation of Windows or macOS.

    python tests/system/simulate.py win32|darwin PYTEST_ARGUMENTS

The product's modules get an `os`, `sys`, `fcntl` and `msvcrt` that lack what that system lacks
and refuse what it refuses. Libraries and tests keep the real ones. Paths keep POSIX's syntax.
"""

import builtins
import errno
import fcntl
import os
import re
import sys
import unicodedata
from contextlib import suppress

LONG = "\\\\?\\"
O_BINARY = 1 << 30
F_FULLFSYNC = 51
LINUX_ONLY = "O_TMPFILE|.*xattr|fdatasync|posix_fa.*|sched_.*|memfd_create|copy_file_range|pipe2"
POSIX_ONLY = (
    "O_(NOFOLLOW|NONBLOCK|DIRECTORY|CLOEXEC)|p?(read|write)v|pread|pwrite|f?chown|fchmod|statvfs"
    "|pathconf|sysconf|gete?[ug]id|fork|register_at_fork|kill.*|uname|ST_RDONLY|mkfifo|setsid"
)
TAKE_A_PATH = "open stat lstat listdir scandir mkdir makedirs rmdir unlink access chmod utime"
ASK_OF_A_PATH = "exists lexists isdir isfile islink"
TAKE_TWO = "rename replace link"


class Module:
    def __init__(self, real, lacks="", **replaced):
        vars(self).update(replaced, _real=real, _lacks=lacks)

    def __getattr__(self, name):
        if re.fullmatch(self._lacks, name):
            raise AttributeError(f"this system has no {name}")
        return getattr(self._real, name)


def fail(code, *paths):
    raise OSError(code, os.strerror(code), paths[0], None, *paths[1:])


def folded(name):
    return unicodedata.normalize("NFD", name).casefold()


def on_disk(path):
    """The path as a disk that ignores case finds it."""
    if os.path.lexists(path) or not os.path.isabs(path):
        return path
    folder, name = os.path.split(path.rstrip("/"))
    folder = on_disk(folder)
    with suppress(OSError):
        name = next((each for each in os.listdir(folder) if folded(each) == folded(name)), name)
    return os.path.join(folder, name)


def is_open(path):
    """Whether this process has it open, or anything below it."""
    for number in os.listdir("/proc/self/fd"):
        with suppress(OSError):
            if f"{os.readlink(f'/proc/self/fd/{number}')}/".startswith(f"{path}/"):
                return True
    return False


class MacOS:
    name, lacks, missing_modules = "posix", LINUX_ONLY, ("msvcrt",)

    def locate(self, path):
        return on_disk(os.fspath(path))

    def check(self, call, arguments, options):
        if call == "unlink" and os.path.isdir(arguments[0]) and not os.path.islink(arguments[0]):
            fail(errno.EPERM, arguments[0])

    def reword(self, error):
        return error

    def replaced(self):
        def fsync(_):
            raise AssertionError("fsync does not reach the disk here")

        return {"fsync": fsync}

    def modules(self):
        def control(descriptor, command, *rest):
            if command == F_FULLFSYNC:
                return os.fsync(descriptor)
            return fcntl.fcntl(descriptor, command, *rest)

        return {"fcntl": Module(fcntl, F_FULLFSYNC=F_FULLFSYNC, fcntl=control)}


class Windows:
    name, lacks = "nt", f"{LINUX_ONLY}|{POSIX_ONLY}"
    missing_modules = ("fcntl", "grp", "pwd", "resource", "termios")

    def locate(self, path):
        if (path := os.fspath(path)).startswith(LONG):
            return on_disk(path.removeprefix(LONG))
        if len(path) >= 260:
            fail(errno.ENOENT, path)
        if re.search("[*?]", path):
            fail(errno.EINVAL, path)
        path = os.path.normpath(path.replace("\\", "/"))
        return on_disk(re.sub(r"(?<=[^./])[. ]+(?=/|$)", "", path))

    def check(self, call, arguments, options):
        first = arguments[0]
        assert not any("dir_fd" in name for name in options), "there is no dir_fd here"
        assert not isinstance(first, int) or call == "stat", f"{call} takes no descriptor here"
        if call == "open":
            assert arguments[1] & O_BINARY, "it would be opened as text"
            arguments[1] &= ~O_BINARY
            if os.path.isdir(first):
                fail(errno.EACCES, first)
        elif call in ("listdir", "scandir") and os.path.isfile(first):
            fail(errno.EINVAL, first)
        elif call == "rename" and os.path.lexists(arguments[1]):
            fail(errno.EEXIST, *arguments)
        elif call in ("rename", "replace", "unlink"):
            lost = arguments[-1]
            is_kept = os.path.isdir(lost) or not os.path.lexists(lost)
            if any(map(is_open, arguments)) or os.path.isdir(lost):
                fail(errno.EACCES, *arguments)
            if not (is_kept or os.lstat(lost).st_mode & 0o200):
                fail(errno.EACCES, *arguments)

    def reword(self, error):
        if isinstance(error, NotADirectoryError):
            return FileNotFoundError(errno.ENOENT, "No path", error.filename, None, error.filename2)
        return error

    def replaced(self):
        def fsync(descriptor):
            if fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY:
                fail(errno.EBADF, None)

        return {"O_BINARY": O_BINARY, "fsync": fsync}

    def modules(self):
        def locking(descriptor, mode, _size):
            try:
                fcntl.flock(descriptor, mode | fcntl.LOCK_NB)
            except BlockingIOError:
                fail(errno.EACCES, None)

        modes = {"LK_NBLCK": fcntl.LOCK_EX, "LK_UNLCK": fcntl.LOCK_UN}
        return {"msvcrt": Module(None, locking=locking, **modes)}


def imitate(platform):
    system = {"win32": Windows, "darwin": MacOS}[platform]()

    def with_paths(call, count):
        def imitation(*arguments, **options):
            paths = [a if isinstance(a, int) else system.locate(a) for a in arguments[:count]]
            arguments = [*paths, *arguments[count:]]
            system.check(call, arguments, options)
            try:
                return getattr(os, call)(*arguments, **options)
            except OSError as error:
                raise system.reword(error) from None

        return imitation

    def question(call):
        def imitation(path):
            with suppress(OSError):
                return getattr(os.path, call)(system.locate(path))
            return False

        return imitation

    calls = {call: with_paths(call, 1) for call in TAKE_A_PATH.split()}
    calls |= {call: with_paths(call, 2) for call in TAKE_TWO.split()}
    calls["symlink"] = lambda content, path: os.symlink(content, system.locate(path))
    path = Module(os.path, **{call: question(call) for call in ASK_OF_A_PATH.split()})
    path.abspath = lambda name: name if str(name).startswith(LONG) else os.path.abspath(name)
    modules = {
        "os": Module(os, system.lacks, name=system.name, path=path, **calls, **system.replaced()),
        "sys": Module(sys, platform=platform),
        **system.modules(),
    }
    real_import = builtins.__import__

    def importing(name, globals=None, locals=None, fromlist=(), level=0):
        if not level and (globals or {}).get("__name__", "").startswith("hackey_"):
            if name in system.missing_modules:
                raise ModuleNotFoundError(f"No module named {name!r}", name=name)
            if name in modules:
                return modules[name]
        return real_import(name, globals, locals, fromlist, level)

    builtins.__import__ = importing


if __name__ == "__main__":
    import pytest

    imitate(sys.argv[1])
    sys.exit(pytest.main(sys.argv[2:]))
