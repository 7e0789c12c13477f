"""Real servers on loopback, each with a folder and a config of its own.

The fixture of each server's name gives a `Store`: a place on it that holds nothing yet.
"""

import base64
import json
import os
import shutil
import signal
import socket
import ssl
import subprocess
import sys
import time
import uuid
from contextlib import ExitStack, closing, contextmanager, suppress
from http.client import HTTPSConnection
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import pytest

from . import Org, require

USER, PASSWORD = "testing", "testing-password"
ACCOUNTS = ("first", "second")
ACCOUNT_KEY = base64.b64encode(PASSWORD.encode()).decode()


class Store(NamedTuple):
    url: str
    options: dict
    """For Python. The processes that a test starts find them in the environment."""
    folder: Path | None = None
    """Where the server keeps the vault, if as plain files."""

    def org(self, home):
        return Org(home, self.url, self.options)


def free_ports(count):
    with ExitStack() as stack:
        probes = [stack.enter_context(socket.socket()) for _ in range(count)]
        for probe in probes:
            probe.bind(("127.0.0.1", 0))
        return [probe.getsockname()[1] for probe in probes]


def program(name, *modules):
    path = shutil.which(name) or shutil.which(name, path="/usr/sbin")
    require(path and all(map(find_spec, modules)), f"needs {' and '.join([name, *modules])}")
    return path


def listens(port):
    with suppress(OSError), socket.create_connection(("127.0.0.1", port), 1):
        return True
    return False


@contextmanager
def running(command, home, is_ready, **env):
    log = home / "log"
    with log.open("wb") as output:
        server = subprocess.Popen(
            list(map(str, command)),
            env={"PATH": os.environ["PATH"], "HOME": str(home), **env},
            cwd=home,
            stdin=subprocess.PIPE,
            stdout=output,
            stderr=output,
            process_group=0,
        )
    try:
        deadline = time.monotonic() + 120
        while not is_ready():
            assert server.poll() is None and time.monotonic() < deadline, log.read_text()[-3000:]
            time.sleep(0.2)
        yield
    finally:
        with suppress(ProcessLookupError):
            os.killpg(server.pid, signal.SIGKILL)
        server.communicate()


def _configured(monkeypatch, protocol, url, options, folder=None):
    monkeypatch.setenv(f"FSSPEC_{protocol.upper()}", json.dumps(options))
    return Store(url, options, folder)


def _takes_writes(port):
    import s3fs

    if not listens(port):
        return False
    fs = s3fs.S3FileSystem(key=USER, secret=PASSWORD, endpoint_url=f"http://127.0.0.1:{port}")
    with suppress(OSError):
        fs.makedirs("vaults", exist_ok=True)
        fs.pipe_file("vaults/ready", b"ready")
        return True
    return False


def _on_s3(monkeypatch, port):
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{port}")
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", USER)
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", PASSWORD)
    return Store(f"s3://vaults/{uuid.uuid4().hex}", {})


def _minio(home, port, is_ready):
    return running(
        [program("minio", "s3fs"), "server", home / "data", "--address", f"127.0.0.1:{port}"],
        home,
        is_ready,
        MINIO_ROOT_USER=USER,
        MINIO_ROOT_PASSWORD=PASSWORD,
        MINIO_BROWSER="off",
        MINIO_UPDATE="off",
        MINIO_CALLHOME_ENABLE="off",
    )


@pytest.fixture(scope="session")
def minio_server(tmp_path_factory):
    (port,) = free_ports(1)
    with _minio(tmp_path_factory.mktemp("minio"), port, lambda: _takes_writes(port)):
        yield port


@pytest.fixture
def tls_minio(tmp_path, monkeypatch):
    """One of its own, with a certificate that only AWS_CA_BUNDLE vouches for."""
    (port,), certificates = free_ports(1), tmp_path / ".minio" / "certs"
    certificates.mkdir(parents=True)
    (tmp_path / "data" / "vaults").mkdir(parents=True)
    request = "req -x509 -newkey rsa:2048 -nodes -keyout private.key -out public.crt -subj /CN=test"
    command = [program("openssl"), *request.split(), "-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run(command, cwd=certificates, capture_output=True, check=True)
    trust = ssl.create_default_context(cafile=certificates / "public.crt")

    def is_ready():
        connection = HTTPSConnection("127.0.0.1", port, context=trust)
        with suppress(OSError), closing(connection):
            connection.request("GET", "/minio/health/cluster")
            return connection.getresponse().status == 200
        return False

    with _minio(tmp_path, port, is_ready):
        store = _on_s3(monkeypatch, port)
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"https://127.0.0.1:{port}")
        monkeypatch.setenv("AWS_CA_BUNDLE", str(certificates / "public.crt"))
        yield store


@pytest.fixture
def minio(minio_server, monkeypatch):
    return _on_s3(monkeypatch, minio_server)


@pytest.fixture(scope="session")
def seaweedfs_server(tmp_path_factory):
    binary, home = program("weed", "s3fs"), tmp_path_factory.mktemp("weed")
    parts = ("s3", "master", "volume", "filer")
    names = [f"{part}.port{kind}" for part in parts for kind in ("", ".grpc")]
    ports = dict(zip(names, free_ports(len(names)), strict=True))
    credentials = [{"accessKey": USER, "secretKey": PASSWORD}]
    identity = {"name": USER, "credentials": credentials, "actions": ["Admin", "Read", "Write"]}
    (home / "s3.json").write_text(json.dumps({"identities": [identity]}))
    command = [
        binary, "server", "-dir=.", "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-s3",
        "-s3.config=s3.json", "-s3.port.iceberg=0", "-master.telemetry=false", "-master.peers=none",
        "-master.volumeSizeLimitMB=1024", "-volume.max=32", "-volume.minFreeSpace=0",
        "-filer.localSocket=filer.sock", "-s3.localSocket=s3.sock",
        *(f"-{name}={port}" for name, port in ports.items()),
    ]  # fmt: skip
    with running(command, home, lambda: _takes_writes(ports["s3.port"])):
        yield ports["s3.port"]


@pytest.fixture
def seaweedfs(seaweedfs_server, monkeypatch):
    return _on_s3(monkeypatch, seaweedfs_server)


_SMB_CONF = """\
[global]
server role = standalone server
interfaces = 127.0.0.1
bind interfaces only = yes
smb ports = {port}
disable netbios = yes
disable spoolss = yes
load printers = no
host msdfs = no
rpc start on demand helpers = no
log file = {home}/smbd.log
private dir = {home}
lock directory = {home}
state directory = {home}
cache directory = {home}
pid directory = {home}
ncalrpc dir = {home}/rpc
[share]
path = {home}/share
read only = no
[readonly]
path = {home}/share
"""


@pytest.fixture(scope="session")
def samba_server(tmp_path_factory):
    """Its one user is whoever runs the tests, with a password that only this server knows."""
    import getpass

    smbd, pdbedit = program("smbd", "smbclient"), program("pdbedit")
    home, (port,), user = tmp_path_factory.mktemp("smb"), free_ports(1), getpass.getuser()
    (home / "share").mkdir()
    config = home / "smb.conf"
    config.write_text(_SMB_CONF.format(home=home, port=port))
    add_user = [pdbedit, "-s", config, "-a", "-t", "-u", user]
    subprocess.run(add_user, input=f"{PASSWORD}\n".encode() * 2, capture_output=True, check=True)
    with running([smbd, "-F", "--no-process-group", "-s", config], home, lambda: listens(port)):
        yield user, port, home / "share"


@pytest.fixture
def samba(samba_server, monkeypatch):
    (user, port, share), name = samba_server, uuid.uuid4().hex
    url = f"smb://{user}@127.0.0.1:{port}/share/{name}"
    return _configured(monkeypatch, "smb", url, {"password": PASSWORD}, share / name)


@contextmanager
def rclone_serving(protocol, home, *flags):
    binary, (port,) = program("rclone"), free_ports(1)
    (home / "served").mkdir()
    command = [binary, "serve", protocol, home / "served", "--addr", f"127.0.0.1:{port}", *flags]
    with running([*command, "--user", USER, "--pass", PASSWORD], home, lambda: listens(port)):
        yield port, home / "served"


@pytest.fixture(scope="session")
def webdav_server(tmp_path_factory):
    program("rclone", "webdav4")
    with rclone_serving("webdav", tmp_path_factory.mktemp("dav")) as served:
        yield served


@pytest.fixture
def webdav(webdav_server, monkeypatch):
    (port, served), name = webdav_server, uuid.uuid4().hex
    options = {"base_url": f"http://127.0.0.1:{port}", "auth": (USER, PASSWORD)}
    return _configured(monkeypatch, "webdav", f"webdav://{name}", options, served / name)


def azure_options(port, account=ACCOUNTS[0], key=ACCOUNT_KEY):
    return {
        "connection_string": f"DefaultEndpointsProtocol=http;AccountName={account};"
        f"AccountKey={key};BlobEndpoint=http://127.0.0.1:{port}/{account};"
    }


@pytest.fixture(scope="session")
def azurite_server(tmp_path_factory):
    binary, home = program("azurite-blob", "adlfs"), tmp_path_factory.mktemp("azurite")
    from azure.storage.blob import BlobServiceClient

    (port,) = free_ports(1)
    command = [
        binary, "--blobHost", "127.0.0.1", "--blobPort", port, "--inMemoryPersistence",
        "--disableTelemetry", "--skipApiVersionCheck", "--silent",
    ]  # fmt: skip
    accounts = ";".join(f"{account}:{ACCOUNT_KEY}" for account in ACCOUNTS)
    with running(command, home, lambda: listens(port), AZURITE_ACCOUNTS=accounts):
        for account in ACCOUNTS:
            text = azure_options(port, account)["connection_string"]
            with BlobServiceClient.from_connection_string(text) as service:
                service.create_container("vaults")
        yield port


@pytest.fixture
def azurite(azurite_server, monkeypatch):
    url = f"az://vaults/{uuid.uuid4().hex}"
    return _configured(monkeypatch, "abfs", url, azure_options(azurite_server))


@pytest.fixture(scope="session")
def gcs_server(tmp_path_factory):
    modules = ("gcp_storage_emulator", "gcsfs")
    require(all(map(find_spec, modules)), f"needs {' and '.join(modules)}")
    (port,) = free_ports(1)
    command = [sys.executable, "-P", Path(__file__).with_name("gcs_server.py"), port]
    with running(command, tmp_path_factory.mktemp("gcs"), lambda: listens(port)):
        yield port


@pytest.fixture
def gcs(gcs_server, monkeypatch):
    options = {"token": "anon", "endpoint_url": f"http://127.0.0.1:{gcs_server}"}
    return _configured(monkeypatch, "gs", f"gs://vaults/{uuid.uuid4().hex}", options)
