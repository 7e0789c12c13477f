"""A real S3 server process on loopback."""

import socket
import subprocess
import sys
import time
import uuid
from importlib.util import find_spec

import pytest

from .support import Org, require


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.fixture(scope="session")
def s3_endpoint():
    require(find_spec("moto") and find_spec("s3fs"), "needs moto and s3fs")
    port = free_port()
    command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)]
    server = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    try:
        while True:
            assert server.poll() is None, "the S3 server did not start"
            try:
                socket.create_connection(("127.0.0.1", port)).close()
                break
            except ConnectionRefusedError:
                time.sleep(0.1)
        yield f"http://127.0.0.1:{port}"
    finally:
        server.terminate()
        server.wait()


@pytest.fixture
def s3(s3_endpoint, monkeypatch):
    """Plain s3fs. The endpoint is in the environment, for the processes that a test starts."""
    import s3fs

    monkeypatch.setenv("AWS_ENDPOINT_URL", s3_endpoint)
    return s3fs.S3FileSystem(
        endpoint_url=s3_endpoint, use_listings_cache=False, skip_instance_cache=True
    )


@pytest.fixture
def bucket(s3):
    name = uuid.uuid4().hex
    s3.mkdir(name)
    return name


@pytest.fixture
def s3_org(tmp_path, bucket):
    """The story's vault on S3."""
    return Org(tmp_path, f"s3://{bucket}/vault").with_story()
