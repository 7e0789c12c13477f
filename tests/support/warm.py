"""Runs `python ARGUMENTS` in a fork of an interpreter that has already loaded the product.

Importing takes most of a short command's time. The fork is still a process of its own, with its
own pipes, environment and folder, and it exits as Python does. Whatever could tell the difference
gets a new interpreter instead. So do the tests of the docs, which therefore show that the
commands also work from a cold start, and with `COLD_STARTS=1` so does everything.
"""

import atexit
import gc
import os
import pickle
import pkgutil
import re
import runpy
import signal
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from importlib import import_module

_READ_AT_START = re.compile("PYTHON(?!_KEYRING)|LANG|LC_|TZ|LD_|FSSPEC_|OPENSSL_")
"""Variables that Python, or a library, reads only once."""
_LOADED_AHEAD = ("admin", "cli", "filesystem", "folders", "transfer", "upkeep", "vault")
"""Packages of the product. A past release has only some of them."""
_CAN_FORK = sys.platform == "linux" and not os.environ.get("COLD_STARTS")
_LARGEST_REQUEST = 100_000


def _start_settings(env):
    return {name: value for name, value in env.items() if _READ_AT_START.match(name)}


_USUAL = _start_settings(os.environ)


def python(arguments, env, input=b"", code_from=None, **options):
    """As `subprocess.run`, with the output captured. `code_from` is a release's folder."""
    own = {"PYTHONPATH": str(code_from)} if code_from else {}
    command = [sys.executable, *map(str, arguments)]
    is_plain = command[1] in ("-m", "-P") and input is not None and options.keys() <= {"cwd"}
    if _CAN_FORK and is_plain and _start_settings(env) == _USUAL:
        parent = _parent_for(os.getpid(), *own.values())
        if parent.is_in_use.acquire(blocking=False):
            try:
                return parent.run(command, env | own, input, options.get("cwd") or os.getcwd())
            finally:
                parent.is_in_use.release()
    return subprocess.run(command, env=env | own, input=input, capture_output=True, **options)


class _Parent:
    """The interpreter that is forked, for one command at a time. It ends when its socket closes."""

    def __init__(self, env):
        self.is_in_use = threading.Lock()
        self._socket, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            command = [sys.executable, "-P", __file__, str(theirs.fileno())]
            pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
            self._process = subprocess.Popen(command, env=env, pass_fds=[theirs.fileno()], **pipes)
        self._answer()  # it has loaded the product
        atexit.register(self._socket.close)

    def run(self, command, env, input, cwd):
        (stdin, feed), (out, stdout), (err, stderr) = os.pipe(), os.pipe(), os.pipe()
        os.umask(umask := os.umask(0o022))
        request = pickle.dumps((command[1:], env, os.path.abspath(cwd), umask))
        socket.send_fds(self._socket, [request], [stdin, stdout, stderr])
        for descriptor in (stdin, stdout, stderr):
            os.close(descriptor)
        child = self._answer()
        with ThreadPoolExecutor(3) as threads:
            threads.submit(_write_all, feed, input)
            output = threads.map(_read_all, (out, err))
            try:
                code = self._answer()
            except BaseException:  # the test has timed out
                os.kill(child, signal.SIGKILL)
                self._answer()
                raise
            return subprocess.CompletedProcess(command, code, *output)

    def _answer(self):
        answer = self._socket.recv(32)
        assert answer, self._process.communicate()[1].decode()
        return int(answer)


@cache
def _parent_for(process_id, code_from=None):
    """A fork of the tests' process must not share a socket with it, hence `process_id`."""
    return _Parent(_USUAL | ({"PYTHONPATH": code_from} if code_from else {}))


def _write_all(descriptor, content):
    with suppress(BrokenPipeError), open(descriptor, "wb") as pipe:
        pipe.write(content)


def _read_all(descriptor):
    with open(descriptor, "rb") as pipe:
        return pipe.read()


def _load_product():
    import typer

    parts = pkgutil.iter_modules(import_module("hackey_vault").__path__)
    for name in (f"hackey_vault.{p.name}" for p in parts if p.ispkg and p.name in _LOADED_AHEAD):
        for module in pkgutil.iter_modules(import_module(name).__path__, f"{name}."):
            import_module(module.name)
    typer.main.get_command(import_module("hackey_vault.cli").build_app())
    gc.freeze()


def _serve(requests):
    """Returns only in a fork, with the arguments that it is to run."""
    requests.send(b"0")
    while True:
        request, streams, *_ = socket.recv_fds(requests, _LARGEST_REQUEST, 3)
        if not request:
            os._exit(0)
        child = os.fork()
        for number, descriptor in enumerate(streams):
            if not child:
                os.dup2(descriptor, number)
            os.close(descriptor)
        if not child:
            break
        requests.send(b"%d" % child)
        requests.send(b"%d" % os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
    requests.close()
    arguments, env, cwd, umask = pickle.loads(request)
    os.environ.clear()
    os.environ.update(env)
    os.chdir(cwd)
    os.umask(umask)
    return arguments


def _run(flag, target, *arguments):
    sys.argv = [target, *arguments]
    if flag == "-m":
        runpy.run_module(target, run_name="__main__", alter_sys=True)
    else:
        runpy.run_path(target, run_name="__main__")


if __name__ == "__main__":
    _load_product()
    _run(*_serve(socket.socket(fileno=int(sys.argv[1]))))
