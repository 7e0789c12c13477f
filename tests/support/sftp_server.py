"""An SFTP server on loopback that needs no system package, and can be made to misbehave."""

import os
import socket
import threading
from contextlib import suppress

import paramiko
from paramiko.sftp import CMD_EXTENDED, CMD_VERSION

PASSWORD = "hunter2"


def answering(work):
    def method(self, *arguments):
        try:
            result = work(self, *arguments)
        except OSError as error:
            return paramiko.SFTPServer.convert_errno(error.errno)
        return paramiko.SFTP_OK if result is None else result

    return method


@answering
def change(target, new):
    if new.st_uid is not None:
        os.chown(target, new.st_uid, new.st_gid)
    if new.st_mode is not None:
        os.chmod(target, new.st_mode)
    if new.st_mtime is not None:
        os.utime(target, (new.st_atime, new.st_mtime))


class Handle(paramiko.SFTPHandle):
    def __init__(self, descriptor, server):
        super().__init__()
        self.descriptor, self.server = descriptor, server

    @answering
    def read(self, offset, length):
        return os.pread(self.descriptor, min(length, self.server.most_read), offset)

    @answering
    def write(self, offset, data):
        self.server.before("write")
        os.pwrite(self.descriptor, data, offset)

    @answering
    def stat(self):
        return paramiko.SFTPAttributes.from_stat(os.fstat(self.descriptor))

    def chattr(self, new):
        return change(self.descriptor, new)

    def close(self):
        os.close(self.descriptor)


class Disk(paramiko.SFTPServerInterface):
    def __init__(self, server):
        self.server = server

    @answering
    def open(self, path, flags, attributes):
        return Handle(os.open(path, flags, 0o666), self.server)

    @answering
    def list_folder(self, path):
        entries = list(os.scandir(path))
        return [paramiko.SFTPAttributes.from_stat(each.stat(), each.name) for each in entries]

    @answering
    def lstat(self, path):
        return paramiko.SFTPAttributes.from_stat(os.lstat(path))

    @answering
    def rename(self, old, new):
        self.server.before("rename")
        os.link(old, new)
        os.unlink(old)

    @answering
    def posix_rename(self, old, new):
        if not self.server.can_replace:
            return paramiko.SFTP_OP_UNSUPPORTED
        self.server.before("replace")
        return os.replace(old, new)

    remove = answering(lambda self, path: os.unlink(path))
    rmdir = answering(lambda self, path: os.rmdir(path))
    mkdir = answering(lambda self, path, _: os.mkdir(path))
    stat = answering(lambda self, path: paramiko.SFTPAttributes.from_stat(os.stat(path)))

    def chattr(self, path, new):
        return change(path, new)


class Subsystem(paramiko.SFTPServer):
    """Adds what paramiko's lacks: a list of extensions, and fsync."""

    def _send_server_version(self):
        self._read_packet()
        message = paramiko.Message().add_int(3)
        for name in self.get_server().extensions:
            message.add(name, "1")
        self._send_packet(CMD_VERSION, message)

    def _process(self, kind, number, message):
        if kind == CMD_EXTENDED and b"fsync@openssh.com" in message.asbytes():
            self.get_server().before("fsync")
            self._send_status(number, paramiko.SFTP_OK)
        else:
            super()._process(kind, number, message)


class Server(paramiko.ServerInterface):
    def __init__(self):
        self.key = paramiko.ECDSAKey.generate()
        self.extensions = ["posix-rename@openssh.com", "fsync@openssh.com"]
        self.can_replace = True
        self.password = PASSWORD
        self.users = []
        self.most_read = 1 << 20
        self.steps = []
        self.hooks = {}
        self._transports = []
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def before(self, step):
        """Note a step that changes the disk, and run the test's hook for it, once."""
        self.steps.append(step)
        self.hooks.pop(step, lambda: None)()

    def known_hosts_line(self, key=None):
        key = key or self.key
        return f"[127.0.0.1]:{self.port} {key.get_name()} {key.get_base64()}\n"

    def _accept(self):
        with suppress(OSError):
            while True:
                connection = self._listener.accept()[0]
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                transport = paramiko.Transport(connection)
                self._transports.append(transport)
                transport.add_server_key(self.key)
                transport.set_subsystem_handler("sftp", Subsystem, Disk)
                transport.start_server(threading.Event(), self)

    def check_auth_password(self, username, password):
        self.users.append(username)
        return paramiko.AUTH_SUCCESSFUL if password == self.password else paramiko.AUTH_FAILED

    def check_channel_request(self, kind, number):
        return paramiko.OPEN_SUCCEEDED

    def hang_up(self):
        while self._transports:
            self._transports.pop().close()

    def stop(self):
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        self.hang_up()
