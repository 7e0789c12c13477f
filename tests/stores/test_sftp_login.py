"""Which servers are trusted, and every way to log in to OpenSSH."""

# ruff: noqa: F811
import os
import shutil
import socket
import subprocess
from contextlib import contextmanager

import pytest

from hackey_vault.errors import UsageError, VaultError
from hackey_vault.stores.connect import connect

from ..support.openssh import _no_own_ssh, make_key, public, sshd  # noqa: F401
from ..support.servers import program

paramiko = pytest.importorskip("paramiko")


@pytest.fixture(autouse=True)
def ssh(sshd, tmp_path, monkeypatch):
    """The user's ~/.ssh, which knows the server and holds no key."""
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / ".ssh").mkdir()
    shutil.copy(sshd.home / "known_hosts", tmp_path / ".ssh")
    return tmp_path / ".ssh"


@pytest.fixture
def enter(sshd):
    def entered(start=None, **options):
        store = connect(f"sftp://{start}{sshd.home}" if start else sshd.url(sshd.home), options)
        assert store.find("passwd")
        return store

    return entered


@pytest.fixture
def key(sshd):
    return str(sshd.home / "user")


@contextmanager
def agent_with(folder, monkeypatch, *keys):
    path = str(folder / "agent")
    with subprocess.Popen(
        [program("ssh-agent"), "-D", "-a", path], stdout=subprocess.PIPE
    ) as agent:
        try:
            agent.stdout.readline()
            monkeypatch.setenv("SSH_AUTH_SOCK", path)
            subprocess.run(["ssh-add", "-q", *keys], check=True)
            yield
        finally:
            agent.kill()


def write_known(ssh, sshd, lines):
    keys = {name: public(sshd.home / name) for name in ("ed25519", "ecdsa", "signer", "user")}
    text = lines.format(host=sshd.name, port=sshd.port, other=keys.pop("user"), **keys)
    (ssh / "known_hosts").write_text(text + "\n")


@pytest.mark.parametrize(
    "lines",
    [
        "{host} {ed25519}\n{host} {other}",
        "{host} {other}\n{host} {ed25519}",
        "{host} {ecdsa} caf\u00e9",
        "[127.0.0.?]:* {ed25519}",
        "elsewhere,{host}\t{ed25519}",
        "127.0.0.1 {ed25519}",
        "@cert-authority {host} {signer}",
        "@cert-authority * {other}\n{host} {ed25519}",
        "@revoked * {ed25519}\n{host} {ecdsa}",
        "half\n@what is this\n|9|a|b {other}\nhost ssh-rsa !\n{host} {ed25519}",
    ],
)
def test_a_known_host_is_accepted(ssh, sshd, enter, key, lines):
    write_known(ssh, sshd, lines)
    enter(key_filename=key)


@pytest.mark.parametrize(
    ("lines", "policy", "reason"),
    [
        ("{host} {ed25519}\n@revoked {host} {ed25519}", "auto_add", "revoked"),
        ("@revoked * {ed25519} caf\u00e9\n{host} {ed25519}", "reject", "revoked"),
        ("@revoked {host} {ed25519}\n127.0.0.1 {ed25519}", "reject", "revoked"),
        ("@revoked {host} {ed25519}", "auto_add", "revoked"),
        ("@cert-authority * {signer}\n@revoked * {signer}", "reject", "revoked"),
        ("@cert-authority * {signer}\n@revoked * {ed25519}", "reject", "revoked"),
        ("@cert-authority * {other}", "reject", "not trusted"),
        ("{host} {other}", "auto_add", "not the known one"),
        ("*,!{host},!127.0.0.1 {ed25519}", "reject", "is not known"),
        ("[127.0.0.1]:1 {ed25519}", "reject", "is not known"),
    ],
)
def test_any_other_is_refused(ssh, sshd, enter, key, lines, policy, reason):
    write_known(ssh, sshd, lines)
    with pytest.raises(VaultError, match=reason):
        enter(key_filename=key, host_key_policy=policy)


def test_hashed_hosts(ssh, enter, key):
    subprocess.run(["ssh-keygen", "-Hf", ssh / "known_hosts"], check=True, capture_output=True)
    assert "127.0.0.1" not in (ssh / "known_hosts").read_text()
    enter(key_filename=key)


def test_no_configuration_turns_the_check_off(ssh, enter, key):
    (ssh / "config").write_text("UserKnownHostsFile none\nStrictHostKeyChecking no\n")
    with pytest.raises(VaultError, match="is not known"):
        enter(key_filename=key)
    with pytest.raises(VaultError, match="cannot read the host keys"):
        enter(key_filename=key, known_hosts="~/missing", host_key_policy="auto_add")


def test_host_key_policies(ssh, sshd, enter, key):
    class Pinned(paramiko.MissingHostKeyPolicy):
        def missing_host_key(self, client, hostname, key):
            asked.append((hostname, f"{key.get_name()} {key.get_base64()}"))

    asked = []
    (ssh / "known_hosts").unlink()
    for policy in ("auto_add", paramiko.AutoAddPolicy, paramiko.AutoAddPolicy(), Pinned()):
        enter(key_filename=key, host_key_policy=policy)
    assert asked == [(sshd.name, public(sshd.home / "ed25519"))] and os.listdir(ssh) == []
    with pytest.warns(UserWarning, match="Unknown host key"):
        enter(key_filename=key, host_key_policy="warning")
    with pytest.raises(VaultError, match="host_key_policy refused"):
        enter(key_filename=key, host_key_policy=paramiko.RejectPolicy())


def test_the_ssh_configuration_is_read(ssh, sshd, enter, key):
    shutil.copy(key, ssh / "work")
    (ssh / "known_hosts").unlink()
    (ssh / "hosts").write_text(f"pinned {public(sshd.home / 'ecdsa')}\n")
    (ssh / "config").write_text("Include more\nHost *\nIdentityFile ~/.ssh/absent\nHostName ::1\n")
    (ssh / "more").write_text(
        f"Host vault\nHostName 127.0.0.1\nPort {sshd.port}\nUser me\nIdentityFile ~/.ssh/work\n"
        "HostKeyAlias pinned\nUserKnownHostsFile ~/.ssh/hosts\nRemoteCommand tmux\n"
        "RequestTTY force\nForwardAgent yes\nCompression yes\n"
    )
    assert enter("vault").location == f"sftp://vault{sshd.home}"
    with pytest.raises(VaultError, match="refused the login"):
        enter("other@vault")


def test_a_configuration_that_cannot_be_read_stops_a_login_only_if_it_was_named(
    ssh, enter, key, caplog
):
    (ssh / "config").write_text("\nConnectTimeout 1m\n")
    with pytest.raises(VaultError, match=r"config line 2.*ssh_config"):
        enter(key_filename=key, ssh_config=str(ssh / "config"))
    enter(key_filename=key, ssh_config=os.devnull)
    assert "without your SSH configuration" not in caplog.text
    enter(key_filename=key)
    assert "without your SSH configuration" in caplog.text and "config line 2" in caplog.text


def test_jump_hosts_and_proxy_commands(ssh, sshd, enter, key):
    shutil.copy(key, ssh / "id_ed25519")
    proxy = (
        f"ssh -F none -i {ssh}/id_ed25519 -o IdentitiesOnly=yes -o BatchMode=yes -p {sshd.port} "
        f"-o UserKnownHostsFile={ssh}/known_hosts -W 127.0.0.1:{sshd.port} me@127.0.0.1"
    )
    (ssh / "config").write_text(
        "Host inner\nProxyJump outer,me@outer\nHost wary\nProxyJump unknown\n"
        "Host unknown\nHostKeyAlias unknown\nHost circle\nProxyJump circle\n"
        f"Host piped\nProxyCommand {proxy}\nHost *\nHostName 127.0.0.1\nPort {sshd.port}\nUser me\n"
    )
    enter("inner")
    enter("piped")
    enter(sock=paramiko.ProxyCommand(proxy))
    for host, reason in (("wary", "key of unknown .* is not known"), ("circle", "in a circle")):
        with pytest.raises(VaultError, match=reason):
            enter(host)


def test_key_files(ssh, sshd, enter, key):
    locked = sshd.authorize(make_key(ssh / "locked", passphrase="hunter2"))
    enter(key_filename="~/.ssh/locked", passphrase="hunter2")
    enter(key_filename=locked, password="hunter2")
    enter(key_filename=[str(locked), key])
    signed = make_key(ssh / "signed")
    sshd.sign(signed, "-n", "me")
    enter(key_filename=str(signed))
    enter(key_filename=f"{signed}-cert.pub")
    for options, reason in (
        ({"key_filename": locked, "passphrase": "hunter3"}, "needs its passphrase"),
        ({"key_filename": "~/absent"}, "cannot read the key"),
    ):
        with pytest.raises(VaultError, match=reason) as caught:
            enter(**options)
        assert "hunter" not in str(caught.value)
    shutil.copy(locked, ssh / "id_ecdsa")
    shutil.copy(key, ssh / "id_ed25519")
    enter()
    with pytest.raises(VaultError, match="refused the login"):
        enter(look_for_keys="false")


def test_the_agent(ssh, sshd, enter, key, monkeypatch, tmp_path_factory):
    held = sshd.authorize(make_key(ssh / "held"))
    useless = [make_key(ssh / f"useless{number}") for number in range(7)]
    with agent_with(tmp_path_factory.mktemp("a"), monkeypatch, held):
        enter()
        enter(pkey=paramiko.Agent().get_keys()[0], allow_agent=False)
        with pytest.raises(VaultError, match="refused the login"):
            enter(allow_agent=False)
    with agent_with(tmp_path_factory.mktemp("a"), monkeypatch, *useless, held):
        enter(key_filename=key)
        with pytest.raises(VaultError, match="refused the login"):
            enter()
        (ssh / "config").write_text(f"IdentitiesOnly yes\nIdentityFile {held}.pub\n")
        enter()


@pytest.mark.parametrize("kind", ["ed25519", "ecdsa", "rsa"])
def test_a_paramiko_key_and_its_certificate(ssh, sshd, enter, kind):
    path = make_key(ssh / "mine", kind)
    plain = paramiko.PKey.from_path(path)
    sshd.sign(path, "-n", "me")
    enter(pkey=paramiko.PKey.from_path(path))
    sshd.authorize(path)
    enter(pkey=plain)


def test_paramikos_other_objects(sshd, enter, key):
    class Strategy(paramiko.AuthStrategy):
        def get_sources(self):
            yield paramiko.InMemoryPrivateKey("me", paramiko.PKey.from_path(key))

    enter(
        f"other@127.0.0.1:{sshd.port}",
        auth_strategy=Strategy(None),
        transport_factory=paramiko.ServiceRequestingTransport,
    )
    enter(key_filename=key, sock=socket.create_connection(("127.0.0.1", sshd.port)))
    with paramiko.Transport(("127.0.0.1", sshd.port)) as jump:
        jump.connect(username="me", pkey=paramiko.PKey.from_path(key))
        channel = jump.open_channel("direct-tcpip", ("127.0.0.1", sshd.port), ("127.0.0.1", 0))
        enter(key_filename=key, sock=channel)


def test_paramikos_other_options(ssh, sshd, enter, key):
    limits = dict.fromkeys(("timeout", "banner_timeout", "auth_timeout", "channel_timeout"), "60")
    unused = {"gss_auth": False, "gss_trust_dns": True, "temppath": "/tmp", "pkey": None}
    enter(key_filename=key, compress=True, **limits, **unused)
    write_known(ssh, sshd, "{host} {ed25519}\n@revoked * {ecdsa}")
    for disabled, reason in (
        ({"keys": ["ssh-ed25519"], "kex": ["none-such"]}, "revoked"),
        ({"pubkeys": ["ssh-ed25519"]}, "refused the login"),
    ):
        with pytest.raises(VaultError, match=reason):
            enter(key_filename=key, disabled_algorithms=disabled)


def test_a_silent_server_is_given_up_on():
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"sftp://127.0.0.1:{silent.getsockname()[1]}/vault"
        with pytest.raises(VaultError, match="no answer in time"):
            connect(url, {"banner_timeout": 0.1}).list("")


@pytest.mark.parametrize(
    "options",
    [
        {"pkey": "hunter2"}, {"sock": "hunter2"}, {"timeout": "hunter2"}, {"port": "hunter2"},
        {"key_filename": 5}, {"known_hosts": 5}, {"host_key_policy": "hunter2"},
        {"disabled_algorithms": "hunter2"}, {"auth_strategy": "hunter2"}, {"host": "-oProxy"},
    ],
)  # fmt: skip
def test_a_bad_option_is_a_usage_error_that_quotes_no_value(enter, options):
    with pytest.raises(UsageError) as caught:
        enter(**options)
    assert "hunter" not in str(caught.value)


@pytest.mark.parametrize(
    ("url", "options", "location"),
    [
        ("sftp://me:pw@LocalHost:22/srv/v/", {}, "sftp://LocalHost/srv/v"),
        ("ssh://localhost:2222/srv/a b#1", {}, "sftp://localhost:2222/srv/a b#1"),
        ("sftp:///v", {"host": "::1", "port": "2222"}, "sftp://[::1]:2222/v"),
        ("sftp://[::1]/v", {}, "sftp://[::1]/v"),
        ("sftp://localhost:1/a@b", {"port": 2}, "sftp://localhost:2/a@b"),
    ],
)
def test_the_location_that_a_pin_is_kept_for(url, options, location):
    assert connect(url, options).location == location
