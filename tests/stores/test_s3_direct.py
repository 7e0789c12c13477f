"""Requests that go without botocore must be those that it would have sent."""

import io
import os
import subprocess
import sys
from datetime import UTC, datetime

import pytest

from hackey_vault import VaultError
from hackey_vault.stores.connect import connect
from hackey_vault.stores.s3_settings import plain_settings

from ..support.contract import LARGE, get, names, put
from ..support.s3_wire import module_wire, refusal, wire  # noqa: F401

# ruff: noqa: F811

HERE = "http://127.0.0.1:9"
ODD = "a b+c%20&<d>=~\u00e9?#"


@pytest.fixture
def arrange(tmp_path, monkeypatch):
    def apply(env):
        for name, value in env.items():
            if name.endswith("_FILE"):
                (tmp_path / name).write_text(value)
                value = str(tmp_path / name)
            monkeypatch.setenv(name, value) if value else monkeypatch.delenv(name, raising=False)

    apply({name: "" for name in os.environ if name.lower().endswith("_proxy")})
    return apply


NO_KEYS = {"AWS_ACCESS_KEY_ID": "", "AWS_SECRET_ACCESS_KEY": ""}
KEYS_FILE = {
    "AWS_SHARED_CREDENTIALS_FILE": "[default]\naws_access_key_id=f\naws_secret_access_key=%"
}


@pytest.mark.parametrize(
    ("options", "env"),
    [
        ({}, {"AWS_DEFAULT_REGION": "", "AWS_SESSION_TOKEN": "t", **KEYS_FILE}),
        ({}, {"AWS_ENDPOINT_URL_S3": "https://127.0.0.1:443/", **NO_KEYS, **KEYS_FILE}),
        ({}, {"AWS_DEFAULT_REGION": "", "AWS_CONFIG_FILE": "[default]\nregion=far\noutput=json"}),
        ({"key": "k", "secret": "s"}, {"AWS_SESSION_TOKEN": "not theirs"}),
        ({"client_kwargs": {"endpoint_url": "http://127.0.0.1:7", "region_name": "far"}}, {}),
    ],
)
def test_plain_settings_are_those_that_botocore_finds(arrange, options, env):
    from hackey_vault.stores.s3_library import Library, run

    arrange(env)
    plain, library = plain_settings(options), Library("bucket", options)
    client = library._session().fs._s3
    keys = run(client._request_signer._credentials.get_frozen_credentials())
    assert (plain.endpoint, plain.region) == (library.endpoint, client.meta.region_name)
    assert (plain.key, plain.secret, plain.token) == keys[:3]
    assert "secret" not in repr(plain)


@pytest.mark.parametrize(
    ("options", "env"),
    [
        ({}, {"AWS_ENDPOINT_URL": ""}),
        ({"endpoint_url": "https://s3.eu-west-1.amazonaws.com"}, {}),
        ({"endpoint_url": f"{HERE}/path"}, {}),
        ({"s3_additional_kwargs": {"ServerSideEncryption": "AES256"}}, {}),
        ({"client_kwargs": {"verify": False}}, {}),
        ({"anon": True}, {}),
        ({"key": "only"}, {}),
        ({}, NO_KEYS),
        ({}, {"AWS_PROFILE": "other"}),
        ({}, {"AWS_SESSION_TOKEN": "two\nlines"}),
        ({}, {"AWS_CONFIG_FILE": "[default]\nrole_arn=role"}),
        ({}, {"AWS_CONFIG_FILE": "no section"}),
        ({}, {"http_proxy": HERE}),
    ],
)
def test_all_else_is_left_to_botocore(arrange, options, env):
    arrange({})
    assert plain_settings({})
    arrange(env)
    assert plain_settings(options) is None


@pytest.mark.parametrize(
    ("method", "arguments"),
    [
        ("get_object", {"Key": ODD, "Range": "bytes=0-9", "IfMatch": '"tag"'}),
        ("list_objects_v2", {"Prefix": f"{ODD}/", "Delimiter": "/", "ContinuationToken": "a+/="}),
        ("put_object", {"Key": "a", "Body": b"a", "Metadata": {"b": "c"}, "IfNoneMatch": "*"}),
        ("upload_part", {"Key": "a", "Body": io.BytesIO(b"a"), "PartNumber": 2, "UploadId": "i"}),
        ("delete_objects", {"Delete": {"Objects": [{"Key": ODD}]}}),
    ],
)
def test_a_signature_is_botocores(monkeypatch, method, arguments):
    from botocore import auth, awsrequest, credentials

    moment = datetime(2030, 1, 2, 3, 4, 5, tzinfo=UTC)
    monkeypatch.setattr(auth, "get_current_datetime", lambda: moment)
    direct = connect("s3://bucket", {"key": "k", "secret": "s", "token": "t"}).client.direct
    verb, url, headers, body = direct.signed(method, arguments, moment.timestamp())
    unsigned = ("authorization", "content-length", "content-type", "x-amz-content-sha256")
    rest = {name: value for name, value in headers.items() if name not in unsigned}
    request = awsrequest.AWSRequest(verb, HERE + url, rest, body)
    auth.S3SigV4Auth(credentials.Credentials("k", "s", "t"), "s3", "us-east-1").add_auth(request)
    assert headers["authorization"] == request.headers["Authorization"]


def test_odd_names_and_tls_on_a_real_server(tls_minio, monkeypatch):
    store = connect(f"{tls_minio.url}/{ODD}", {})
    for key in (f"classes/{ODD}/a", f"classes/{ODD}!"):
        put(store, key, LARGE)
    assert names(store.list("classes")) == [f"{ODD}!", f"{ODD}/"]
    assert get(store, f"classes/{ODD}/a") == LARGE
    store.delete_many([f"classes/{ODD}/a", f"classes/{ODD}!"])
    assert not store.entries("classes") and store.client.direct

    with pytest.raises(VaultError, match="refused the credentials"):
        connect(tls_minio.url, {"key": "testing", "secret": "wrong"}).entries("classes")
    monkeypatch.delenv("AWS_CA_BUNDLE")
    with pytest.raises(VaultError, match="no trusted TLS connection"):
        connect(tls_minio.url, {}).entries("classes")


@pytest.mark.parametrize("status", [301, 307, 400])
def test_botocore_takes_over_after_an_unusual_answer(bucket, wire, status):
    store = connect(f"s3://{bucket}/vault", {"endpoint_url": wire.endpoint})
    wire.once("PUT", lambda _: refusal(status, "Elsewhere"))
    put(store, "classes/a", b"a")
    assert get(store, "classes/a") == b"a"
    agents = ["botocore" in each.headers.get("User-Agent", "").lower() for each in wire.requests]
    assert agents == [False, True, True]


def test_a_web_page_is_no_answer(bucket, wire):
    page = b"<html><body>Please log in<br></body></html>"
    wire.meddle = lambda _: (200, [("Content-Length", len(page))], page)
    for call in (lambda s: s.list("a"), lambda s: s.open("a"), lambda s: put(s, "a/b", b"")):
        with pytest.raises(OSError, match=r"does not answer as an S3 server|answered 500"):
            call(connect(f"s3://{bucket}/vault", {"endpoint_url": wire.endpoint}))


def test_plain_settings_load_no_botocore(s3_org):
    script = (
        "import sys, hackey_vault; fs = hackey_vault.HackeyFileSystem();"
        "fs.pipe_file('eng/a', b'a'); assert not {'botocore', 'aiohttp'} & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", script], env=os.environ | s3_org.env("bob"), check=True)
