"""One crossing: bob takes a way, an event strikes at one of its steps, and the oracles judge.

bob's program, his mount or server, and whoever brings the event about each have a process. They ask
the director before each step, so the director alone decides the order in which things happen.
"""

import itertools
import math
import os
import signal
import socket
import subprocess
import sys
import time
import traceback
from contextlib import suppress
from multiprocessing.connection import Connection, wait

from hackey_vault import Authority, cli

from ..support.s3_wire import Wire
from . import clock, oracles
from .actor import Actor, GaveUp
from .events import KILL, NOTHING
from .model import ACKNOWLEDGED, FAILED, UNKNOWN, Deed
from .tap import CHANGES, DOWN, FULL, GO, GO_AND_REPORT, LOSE, LOSE_ALL, TAKING_ROOM, Line, Tap
from .ways import MOUNT, PYTHON, WEBDAV

_PATIENCE = 60
_READY = "ready"


class Hang(Exception):
    pass


class Child:
    """A fork that runs `work(log)`, with its output in that file."""

    def __init__(self, log, work):
        self.log, (self.ending, alive) = log, os.pipe()
        log.touch()
        self.pid = os.fork()
        if not self.pid:
            try:
                output = os.open(log, os.O_WRONLY | os.O_APPEND)
                os.dup2(output, 1)
                os.dup2(output, 2)
                with suppress(GaveUp, SystemExit):
                    work(log)
            except BaseException:
                traceback.print_exc()
            finally:
                sys.stderr.flush()
                os._exit(0)
        os.close(alive)
        self.is_running = True

    def signal(self, number):
        if self.is_running:
            os.kill(self.pid, number)

    def reap(self):
        os.waitpid(self.pid, 0)
        os.close(self.ending)
        self.is_running = False


class Director:
    def __init__(self, office, way, event, point, original, finished):
        """`point` counts the steps at which the event can strike.

        `original` is what the vault starts as, and `finished` its files after an undisturbed run.
        """
        self.office, self.way, self.event = office, way, event
        self.objects, self.statuses = original.objects, original.statuses
        self.is_rehearsal, self.began = event is NOTHING, time.time()
        self.deeds, self.steps, self.complaints, self.story = [], [], [], []
        self.sight, self.struck_at, self.event_ended = None, None, math.inf
        self._point, self._finished = point, finished
        self._ticks = itertools.count()
        self._children, self._connections = [], []
        self._server = self._server_address = self._other = None
        self._own_deed = self._others_deed = None
        self._trouble = None
        self._is_counting = self._is_act_due = self._is_killed = False
        self._is_sight_stale = True
        self._is_asleep = self.was_suspended = self._ran_to_its_end = False
        self._held, self._in_flight, self._sleeper = [], 0, None
        self._address = office.home / "socket"
        self._listener = socket.socket(socket.AF_UNIX)
        self._listener.bind(str(self._address))
        self._listener.listen(64)
        # One address for every attempt, since a machine remembers a vault by its address.
        needs_proxy = office.place.server and event.fault in (LOSE, LOSE_ALL)
        self._wire = Wire(os.environ["AWS_ENDPOINT_URL"]) if needs_proxy else None

    def run(self):
        try:
            self._attempt()
            is_done = self._is_acknowledged() or (self.is_finished() and not self.way.is_upkeep)
            if not (self.complaints or is_done):
                self.story.append("bob runs it again")
                self._attempt()
            self._stop_server()
            self._judge()
            for oracle in oracles.AT_THE_END:
                if not self.complaints:
                    self.complaints += oracle(self)
        except Hang as hang:
            self.complaints.append(str(hang))
        finally:
            for child in self._children:
                child.signal(signal.SIGKILL)
            self._unmount()
        for child in self._children:
            if "Traceback" in (said := child.log.read_text()) or "HACKEY_DEBUG" in said:
                self.complaints.append(f"{child.log.name} broke down:\n{said[-2000:]}")

    @property
    def own_deeds(self):
        return [deed for deed in self.deeds if deed.who == self.way.person]

    def is_finished(self):
        return self.sight.files == self._finished

    def _is_acknowledged(self):
        outcomes = [deed.outcome for deed in self.own_deeds]
        return self._ran_to_its_end and outcomes[-1:] == [ACKNOWLEDGED] and not self._is_killed

    def _judge(self):
        if self._is_sight_stale:
            self.sight, self._is_sight_stale = self.office.look(), False
        for oracle in oracles.AFTER_EACH_DEED:
            if not self.complaints:
                self.complaints += oracle(self)

    # The processes

    def _fork(self, name, work):
        self._children.append(Child(self.office.home / f"{name} {len(self._children)}.log", work))
        return self._children[-1]

    def _as_bob(self, *, is_tapped):
        self.office.become(self.way.person)
        line = Line(self._address)
        if is_tapped:
            Tap(line, self._wire)
        return line

    def _program(self, log):
        line = self._as_bob(is_tapped=not self._server)
        bob = Actor(self.office, self.way.person, line, log, self._server_address)
        if self.way.face == PYTHON:
            bob.fs.ls("")  # so that it has a manifest, as a program that has run for a while does
        bob.pause(_READY)
        with suppress(OSError if self.way.face == MOUNT else ()):  # as from a listing
            self.way.run(bob)
            line.ask("done")

    def _attempt(self):
        self._is_killed = self._ran_to_its_end = False
        if self.way.face in (MOUNT, WEBDAV) and not (self._server and self._server.is_running):
            self._start_server()
        program = self._fork("program", self._program)
        self._serve_until(lambda: not (program.is_running or self._other))
        self._is_counting, self._trouble = False, None
        if self._own_deed:  # it was killed
            self._on_end(None, UNKNOWN, "killed", self.way.person)
        if self._is_killed and self._server:
            self._serve_until(lambda: not self._server.is_running)
        if self._is_act_due:
            self._start_act()
            self._serve_until(lambda: not self._other)
        self._judge()

    def _start_server(self):
        self._unmount()
        folder = self.office.home / "mount"
        mount = ["mount", str(folder), "--foreground"]
        if self.way.name == "mount_link":  # a release would refuse the flag
            mount.append("--copy-hard-links")
        words = mount if self.way.face == MOUNT else ["serve"]

        def serve(log):
            self._as_bob(is_tapped=True)
            sys.argv = ["hackey", *words]
            cli.main()

        def address():
            for line in server.log.read_text().splitlines(keepends=True):
                if line.startswith("http://") and line.endswith("\n"):
                    return line.strip()
                if " mounted " in line:
                    return str(folder)
            return None

        self._server = server = self._fork("server", serve)
        self._serve_until(lambda: address() or not server.is_running, poll=0.01)
        self._server_address = address()
        assert self._server_address, server.log.read_text()

    def _stop_server(self):
        """A mount commits what it still holds, so a change that was said to fail would show."""
        if self._server:
            self._server.signal(signal.SIGTERM if self.way.face == MOUNT else signal.SIGKILL)
            self._serve_until(lambda: not self._server.is_running)

    def _unmount(self):
        folder = str(self.office.home / "mount")
        with open("/proc/self/mounts") as mounts:
            if f" {folder} " in mounts.read():
                subprocess.run(["fusermount3", "-uz", folder], check=True)

    def _start_act(self):
        def act(log):
            self.office.become(self.event.person)
            line = Line(self._address)
            clock.before_sleep = lambda: line.ask("sleep")
            self.event.act(Actor(self.office, self.event.person, line, log), self.way)

        if self._own_deed and not self._own_deed.has_chosen_class:
            self._own_deed.renamed = self.event.renamed
        self._is_act_due, self._other = False, self._fork("event", act)

    def _end_act(self):
        self._other, self.event_ended, self._is_sight_stale = None, next(self._ticks), True
        held, self._held = self._held, []
        for _, resume in held:
            resume()

    # Their messages

    def _serve_until(self, is_done, poll=1):
        deadline = time.monotonic() + _PATIENCE
        while not is_done():
            if time.monotonic() > deadline:
                raise Hang(f"nothing happened for {_PATIENCE} s")
            running = {child.ending: child for child in self._children if child.is_running}
            for ready in wait([self._listener, *self._connections, *running], poll):
                if ready is self._listener:
                    self._connections.append(Connection(self._listener.accept()[0].detach()))
                elif ready in running:
                    running[ready].reap()
                    if running[ready] is self._other:
                        self._end_act()
                else:
                    self._receive(ready)
                deadline = time.monotonic() + _PATIENCE

    def _receive(self, connection):
        try:
            kind, *details = connection.recv()
        except (EOFError, ConnectionError):
            self._connections.remove(connection)
            return

        def answer(value=None):
            with suppress(ConnectionError):
                connection.send(value)

        getattr(self, f"_on_{kind}")(answer, *details)

    def _on_step(self, answer, step):
        self._is_counting |= step.name == _READY and self.struck_at is None
        is_point = self.is_rehearsal or self.event.can_strike_at(step)
        if self._is_counting and self.struck_at is None and is_point:
            if len(self.steps) == self._point:
                return self._strike(answer, step)
            self.steps.append(step)
        return self._let_go(answer, step)

    def _strike(self, answer, step):
        self.struck_at = step
        self.story.append(f"{self.event.name} strikes at `{step.name}`")
        if self.event.fault == KILL:
            self._is_killed, self._is_act_due = True, bool(self.event.act)
            (self._server or self._children[-1]).signal(signal.SIGKILL)
            return self._server and self._hold_until_killed(answer)
        if self.event.fault in (LOSE, LOSE_ALL):
            return self._let_go(answer, step, self.event.fault)
        self._trouble, self._is_act_due = self.event.fault, bool(self.event.act)
        return self._let_go(answer, step)

    def _hold_until_killed(self, answer):
        os.waitid(os.P_PID, self._server.pid, os.WEXITED | os.WNOWAIT)
        answer(GO)

    def _let_go(self, answer, step, how=GO):
        """Answer a step, once whoever else is acting has finished."""
        if self._is_act_due and not (step.is_locked or self._is_killed):
            self._start_act()
        if self._other and not step.is_locked and how == GO:
            self._held.append((step, lambda how=GO: self._let_go(answer, step, how)))
            return
        if deed := self._own_deed:
            deed.began = min(deed.began, next(self._ticks))
            deed.has_chosen_class |= step.name == "create" or step.is_pause
        if self._is_counting or self.struck_at:
            self.story.append(step.name + "*" * step.is_locked)
        self._is_sight_stale |= step.name in CHANGES
        self._is_asleep &= step.name != "last"  # which is a look for a newer manifest
        self.was_suspended |= self._is_asleep and step.name in CHANGES
        is_refused = self._trouble == DOWN or (self._trouble == FULL and step.name in TAKING_ROOM)
        answer(self._trouble if is_refused else how)

    def _on_sleep(self, answer):
        """An admin waits for writers. A change that is on its way to the store lands meanwhile.

        A writer that is held at any other step sleeps through the wait. If it then makes a change
        without looking for a newer manifest, it stands for a suspended machine. Such a write may
        end up `retired`, provided that it was not acknowledged.
        """
        self.story.append("(the admin waits)")
        landing = [each for each in self._held if each[0] and each[0].name in (*CHANGES, "lock")]
        self._held = [each for each in self._held if each not in landing]
        self._in_flight, self._sleeper = len(landing), answer
        self._is_asleep = not landing and any(step and not step.is_pause for step, _ in self._held)
        for _, resume in landing:
            resume(GO_AND_REPORT)
        if not landing:
            answer()

    def _on_landed(self, answer):
        self._in_flight -= 1
        if not self._in_flight:
            self._sleeper()
        self._held.append((None, answer))

    def _on_lost(self, answer, is_locked):
        self._trouble = DOWN if self.event.fault == LOSE_ALL else None
        self._is_act_due = bool(self.event.act)
        if self._is_act_due and not is_locked:
            self._start_act()
            self._held.append((None, answer))
        else:
            answer()

    def _on_mended(self, answer):
        self._trouble = None
        answer(self.own_deeds[-1].outcome == FAILED)

    def _on_done(self, answer):
        self._ran_to_its_end = True
        answer()

    def _on_not_same_file(self, answer, complaint):
        if self.event.keeps_files:
            self.complaints.append(complaint)
        answer()

    def _on_begin(self, answer, who, changes):
        self.deeds.append(deed := Deed(who, changes))
        if who != self.way.person:
            self._others_deed, deed.began = deed, next(self._ticks)
        else:
            self._own_deed = deed
            if self.struck_at:
                deed.renamed = self.event.renamed
        answer()

    def _on_end(self, answer, outcome, told, who):
        is_own = who == self.way.person
        deed = self._own_deed if is_own else self._others_deed
        deed.began = min(deed.began, next(self._ticks))
        deed.ended, deed.told = next(self._ticks), told
        if is_own:
            self._own_deed = None
        if is_own and self._is_killed:
            deed.outcome = outcome if outcome == ACKNOWLEDGED else UNKNOWN
        elif outcome != ACKNOWLEDGED and self.was_suspended:
            deed.outcome = outcome
            for name in self.office.classes():
                Authority().adopt(name)
        elif outcome == UNKNOWN and not self.event.leaves_doubt:
            deed.outcome = FAILED
        else:
            deed.outcome = outcome
        self.story.append(f"\n{deed}\n")
        if answer:
            if is_own and not self._other:
                self._judge()
            answer()
