"""A Redis that could never serve is refused at start, by its cause. Each server is a real one."""

import subprocess

import pytest

from requote.worker.diagnosis import check_server
from requote.worker.settings import StartupError
from tests.harness import REQUOTE, Process, RedisServer, environment, free_port, requote
from tests.service.trades import asian

pytestmark = pytest.mark.xdist_group("redis at start")

NO_INFO = ["--user", "blind", "on", ">s3cret", "~*", "&*", "+@all", "-info"]
NO_KEYS = ["--user", "stranger", "on", ">s3cret", "~other:*", "+@all"]


@pytest.fixture(scope="module")
def server(tmp_path_factory, installed):
    folder, tls_port = tmp_path_factory.mktemp("redis"), free_port()
    certificate, key = folder / "cert.pem", folder / "key.pem"
    make = "req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1".split()  # noqa: SIM905
    subprocess.run([installed("openssl"), *make, "-out", certificate, "-keyout", key], check=True, capture_output=True)
    tls = ["--tls-port", tls_port, "--tls-cert-file", certificate, "--tls-key-file", key, "--tls-auth-clients", "no"]
    with RedisServer(installed("redis-server"), folder, *tls, *NO_INFO, *NO_KEYS) as running:
        running.names = {"plain": f"127.0.0.1:{running.port}", "tls": f"127.0.0.1:{tls_port}", "folder": folder}
        yield running


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("redis://{plain}/16", "no database of the number"),
        ("redis://{plain}/jobs", "must be a number"),
        ("redis://stranger:s3cret@{plain}", "~requote:*"),
        ("redis://{plain}?ssl_cert_reqs=none", "ssl_cert_reqs, which is unknown or does not go with its scheme"),
        ("rediss://{tls}?ssl_ca_cert={folder}/cert.pem", "ssl_ca_cert, which is unknown"),
        ("rediss://{tls}?ssl_ca_certs={folder}/absent.pem", "absent.pem, which cannot be read"),
        ("rediss://{tls}?ssl_ca_certs={folder}/key.pem", "TLS with Redis failed"),
        ("rediss://{tls}?ssl_cert_reqs=sometimes", "sometimes"),
        ("rediss://{tls}?ssl_min_version=1", "invalid value"),
        ("rediss://{tls}", "self.signed certificate"),
    ],
)
def test_bad_url_is_refused_by_its_cause(server, url, cause):
    with pytest.raises(StartupError, match=cause) as refusal:
        check_server(url.format(**server.names))
    assert "s3cret" not in str(refusal.value)


def test_sound_urls_pass(server):
    for url in ("redis://{plain}/15", "rediss://{tls}?ssl_ca_certs={folder}/cert.pem"):
        assert check_server(url.format(**server.names))


def test_policy_that_cannot_be_checked_is_warned_of(server, caplog):
    assert check_server("redis://blind:s3cret@{plain}".format(**server.names))
    assert "denies INFO" in caplog.text


def test_cluster_node_is_refused(tmp_path, installed):
    options = ["--cluster-enabled", "yes", "--cluster-port", free_port(), *NO_INFO]
    with RedisServer(installed("redis-server"), tmp_path, *options) as node:
        for url in (f"{node.url}/1", node.url.replace("//", "//blind:s3cret@")):
            with pytest.raises(StartupError, match="Cluster"):
                check_server(url)
        done = requote("api", redis_url=node.url, port=0)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "Cluster is not supported" in done.stderr


def test_redis_that_comes_up_after_the_api_is_checked_then(tmp_path, installed):
    port, policy = free_port(), ["--maxmemory", "1gb", "--maxmemory-policy", "allkeys-lru"]
    env = environment(redis_url=f"redis://127.0.0.1:{port}", port=0)
    with Process([*REQUOTE, "api"], tmp_path / "log", env) as api:
        client = api.connect()
        assert "waiting for Redis" in api.log
        with RedisServer(installed("redis-server"), tmp_path, *policy, port=port):
            api.expect('"error".*set noeviction')
            assert "set noeviction" in client.post("/v1/quotes", json=asian()).json()["detail"]
