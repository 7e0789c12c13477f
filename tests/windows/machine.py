"""A Windows user's folder and vault, and the commands that they run there."""

import os
import random
import subprocess
import sys
import sysconfig
import time
from contextlib import contextmanager
from pathlib import Path

from ..support import snapshot

HACKEY = str(Path(sysconfig.get_path("scripts"), "hackey.exe"))
UNICODE = "Zoë 日本語 🔑"
"""Only its first word is in the code page that Windows gives a pipe in western Europe."""
NOT_TEXT = b"a\r\nb\n\x1a\0\xff"
"""A file that was opened as text would change these line ends, and stop at the Ctrl-Z."""

# Windows sends Ctrl-C to all the processes of a console, and only from within that console.
_PRESS_CTRL_C = """
import ctypes, sys
kernel = ctypes.windll.kernel32
kernel.FreeConsole()
assert kernel.AttachConsole(int(sys.argv[1]))
assert kernel.SetConsoleCtrlHandler(None, True) and kernel.GenerateConsoleCtrlEvent(0, 0)
"""


def random_bytes(mebibytes):
    """They end part way through a chunk."""
    return random.Random(mebibytes).randbytes((mebibytes << 20) + 12345)


def write_files(folder, files):
    for name, data in files.items():
        path = Path(folder, name)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)


def files_in(folder):
    found = snapshot(folder).items()
    return {name.replace(os.sep, "/"): data for name, data in found if data is not None}


def hackey(*words, code=0, **options):
    """`out` and `err` are its output as text."""
    options = options if "stdin" in options else {"input": b"", **options}
    result = subprocess.run([HACKEY, *map(str, words)], capture_output=True, **options)
    result.out = result.stdout.decode(errors="replace").replace("\r\n", "\n")
    result.err = result.stderr.decode(errors="replace").replace("\r\n", "\n")
    assert "Traceback" not in result.err and "HACKEY_DEBUG" not in result.err, result.err
    assert result.returncode == code, (result.returncode, result.out, result.err)
    return result


@contextmanager
def running(*words):
    """A command that keeps running, in a hidden console of its own."""
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    command = [HACKEY, *map(str, words)]
    with subprocess.Popen(command, creationflags=subprocess.CREATE_NO_WINDOW, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def press_ctrl_c(process):
    subprocess.run([sys.executable, "-c", _PRESS_CTRL_C, str(process.pid)], check=True)


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline, "it did not happen within a minute"
        time.sleep(0.1)
