"""A real S3 server process on loopback."""

import os
import socket
import subprocess
import sys
import uuid
from importlib.util import find_spec
from pathlib import Path

import pytest

from . import Org, require


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def plain_s3(endpoint):
    import s3fs

    return s3fs.S3FileSystem(endpoint_url=endpoint, use_listings_cache=False)


@pytest.fixture(scope="session")
def s3_endpoint():
    require(find_spec("moto") and find_spec("s3fs"), "needs moto and s3fs")
    server = subprocess.Popen(
        [sys.executable, "-P", Path(__file__).with_name("s3_server.py")],
        env={**os.environ, "MOTO_DISABLE_GLOBAL_CORS": "true"},
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
    )
    try:
        with server.stdout:
            port = server.stdout.readline()
        assert port, "the S3 server did not start"
        yield f"http://127.0.0.1:{int(port)}"
    finally:
        server.terminate()
        server.wait()


@pytest.fixture
def s3(s3_endpoint, monkeypatch):
    """Plain s3fs. The endpoint is in the environment, for the processes that a test starts."""
    monkeypatch.setenv("AWS_ENDPOINT_URL", s3_endpoint)
    return plain_s3(s3_endpoint)


@pytest.fixture
def bucket(s3):
    name = uuid.uuid4().hex
    s3.mkdir(name)
    return name


@pytest.fixture
def s3_org(tmp_path, bucket):
    """The story's vault on S3."""
    return Org(tmp_path, f"s3://{bucket}/vault").with_story()
