import gc
import os
import shutil
import signal
import sys

import pytest

from hackey_vault import HackeyFileSystem

from .support import Org, require
from .support.release import each_release, last_release, release  # noqa: F401
from .support.s3 import (
    bucket,  # noqa: F401
    s3,  # noqa: F401
    s3_endpoint,  # noqa: F401
    s3_org,  # noqa: F401
)
from .support.secret_service import PROGRAMS, keyring_session

pytest_plugins = ["tests.support.servers"]

# Nothing a test starts may reach the user's own keyring, config, state, cloud account or vault.
_SETTINGS = ("HACKEY_", "AWS_", "AZURE_", "FSSPEC_", "GCSFS_", "GOOGLE_", "STORAGE_EMULATOR_")
for name in [name for name in os.environ if name.startswith(_SETTINGS)]:
    del os.environ[name]
os.environ.update(
    PYTHON_KEYRING_BACKEND="keyring.backends.fail.Keyring",
    HACKEY_CONFIG_DIR=os.devnull,  # holds no vault, and takes none
    AWS_EC2_METADATA_DISABLED="true",
    AWS_ACCESS_KEY_ID="testing",
    AWS_SECRET_ACCESS_KEY="testing",
    AWS_DEFAULT_REGION="us-east-1",
    AWS_ENDPOINT_URL="http://127.0.0.1:9",
    AWS_CONFIG_FILE=os.devnull,
    AWS_SHARED_CREDENTIALS_FILE=os.devnull,
    NO_GCE_CHECK="true",
    STORAGE_EMULATOR_HOST="http://127.0.0.1:9",
)
os.environ.pop("DBUS_SESSION_BUS_ADDRESS", None)

# Under nohup or in the background some signals are ignored, and programs that tests start and
# then stop would inherit that. A handler that does nothing is not inherited.
for name in ("SIGINT", "SIGQUIT", "SIGHUP"):
    if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) is signal.SIG_IGN:
        signal.signal(getattr(signal, name), lambda number, frame: None)


def pytest_collection_finish():
    """Or each full collection of garbage would search every test and library that is loaded."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(50_000)  # as the command does


@pytest.fixture(scope="session", autouse=True)
def _session_state(tmp_path_factory):
    os.environ["HACKEY_STATE_DIR"] = str(tmp_path_factory.mktemp("state"))


@pytest.fixture(scope="session", autouse=True)
def _no_waiting_for_the_disk(tmp_path_factory):
    """No test cuts the power. Mounts, other disks and the commands' processes are still flushed."""
    scratch, real_fsync = tmp_path_factory.getbasetemp().stat().st_dev, os.fsync

    def fsync(file):
        if os.fstat(file if isinstance(file, int) else file.fileno()).st_dev != scratch:
            real_fsync(file)

    with pytest.MonkeyPatch.context() as patch:
        if sys.platform == "linux":
            patch.setattr(os, "fsync", fsync)
        yield


@pytest.fixture(autouse=True)
def _own_instances():
    yield
    HackeyFileSystem.clear_instance_cache()


@pytest.fixture
def keyring_env(tmp_path_factory):
    require(all(map(shutil.which, PROGRAMS)), "needs gnome-keyring and dbus")
    with keyring_session(tmp_path_factory.mktemp("k")) as env:
        yield env


@pytest.fixture
def org(request, tmp_path):
    """The story's vault on local disk. If the test runs a past release, that one has made it."""
    used = {"release", "last_release", "each_release"}.intersection(request.fixturenames)
    made_by = request.getfixturevalue(max(used)) if used else None
    return Org(tmp_path, made_by=made_by).with_story()
