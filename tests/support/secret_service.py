"""A real gnome-keyring, on a bus of its own."""

import os
import subprocess
import time
from contextlib import contextmanager

PROGRAMS = ("gnome-keyring-daemon", "dbus-daemon", "dbus-send")


@contextmanager
def keyring_session(home):
    """Give the environment of a session whose bus and keyring are kept in `home`."""
    (home / "run").mkdir(mode=0o700)
    (home / "bus.conf").write_text(  # with no service folders, so that it starts nothing itself
        f"<busconfig><type>session</type><listen>unix:path={home}/bus</listen>"
        '<policy context="default"><allow own="*"/><allow send_destination="*"/>'
        '<allow receive_sender="*"/></policy></busconfig>'
    )
    env = {
        "HOME": str(home),
        "XDG_RUNTIME_DIR": str(home / "run"),
        "XDG_DATA_HOME": str(home / "data"),
        "XDG_CONFIG_HOME": str(home / "config"),
        "DBUS_SESSION_BUS_ADDRESS": f"unix:path={home}/bus",
        "PYTHON_KEYRING_BACKEND": "keyring.backends.SecretService.Keyring",
    }
    options = {"env": {"PATH": os.environ["PATH"], **env}, "stderr": subprocess.DEVNULL}
    bus_command = ["dbus-daemon", f"--config-file={home}/bus.conf", "--print-address"]
    bus = subprocess.Popen(bus_command, stdout=subprocess.PIPE, **options)
    bus.stdout.readline()
    daemon_command = ["gnome-keyring-daemon", "--foreground", "--unlock", "--components=secrets"]
    daemon = subprocess.Popen(
        daemon_command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, **options
    )
    try:
        daemon.stdin.write(b"password")
        daemon.stdin.close()
        ping = ["dbus-send", "--session", "--print-reply", "--dest=org.freedesktop.secrets"]
        ping += ["/org/freedesktop/secrets", "org.freedesktop.DBus.Peer.Ping"]
        while subprocess.run(ping, stdout=subprocess.DEVNULL, **options).returncode:
            assert daemon.poll() is None
            time.sleep(0.05)
        yield env
    finally:
        for process in (daemon, bus):
            process.terminate()
            process.wait()
