"""TLS and SASL with real handshakes, against a gateway in front of a broker."""

import asyncio
import json
import ssl
import subprocess
import sys
from contextlib import contextmanager

import pytest
import trustme

from lavgrid import InputError
from lavstream.errors import RunError
from lavstream.kafka.cluster import Cluster
from lavstream.kafka.diagnosis import why_absent
from lavstream.kafka.publisher import SnapshotPublisher, snapshot_publisher
from lavstream.kafka.security import read_security
from support.brokers import Client, Tansu
from support.gateway import Gateway
from support.pmu_case import ARGUMENTS, INTACT
from support.workers import Worker, clean_environment

PASSWORD = "correct-horse 7"
AUTHORITY, STRANGER = trustme.CA(), trustme.CA()


def variables(**settings):
    return {f"LAVSTREAM_KAFKA_{name.upper()}": str(value) for name, value in settings.items()}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, client = tmp_path_factory.mktemp("pem"), AUTHORITY.issue_cert("worker")
    AUTHORITY.cert_pem.write_to_path(folder / "ca")
    STRANGER.cert_pem.write_to_path(folder / "other-ca")
    client.cert_chain_pems[0].write_to_path(folder / "cert")
    client.private_key_pem.write_to_path(folder / "key")
    (folder / "password").write_bytes(PASSWORD.encode() + b"\r\n")
    return folder


@pytest.fixture
def complete(files):
    pem = {"ca_file": files / "ca", "cert_file": files / "cert", "key_file": files / "key"}
    return variables(**pem, username="worker", password_file=files / "password")


@contextmanager
def secured(name="127.0.0.1", tls=True):
    """A gateway that wants a client certificate and a login."""
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    AUTHORITY.issue_cert(name).configure_cert(context)
    AUTHORITY.configure_trust(context)
    context.verify_mode = ssl.CERT_REQUIRED
    gateway = Gateway(context if tls else None, {"worker": PASSWORD, "test": "test"})
    with Tansu(gateway.address) as broker:
        broker.start()
        with gateway.open(broker.port):
            yield gateway


def obstacle(gateway, given):
    return asyncio.run(why_absent(Cluster(gateway.address, security=read_security(given))))


def test_a_feed_and_a_worker_over_mutual_tls_and_scram(files, complete, tmp_path):
    outside = {
        "security.protocol": "SASL_SSL",
        "sasl.mechanism": "PLAIN",
        "sasl.username": "test",
        "sasl.password": "test",
        "ssl.ca.location": str(files / "ca"),
        "ssl.certificate.location": str(files / "cert"),
        "ssl.key.location": str(files / "key"),
    }
    (tmp_path / "s.jsonl").write_text(json.dumps(INTACT))
    with (
        secured() as gateway,
        Client(gateway.address, outside) as client,
        Worker(client, *ARGUMENTS, "--verbose", variables=complete) as worker,
    ):
        feed = [sys.executable, "-m", "lavstream", "feed", "file", tmp_path / "s.jsonl"]
        place = ["--broker", client.broker, "--prefix", client.prefix, "--grid", "ieee14"]
        fed = subprocess.run(
            [*feed, *place], env=clean_environment(**complete), capture_output=True, text=True
        )
        assert fed.returncode == 0, fed.stderr
        worker.wait_until_ready()
        assert client.read("estimates", 1)[0]["status"] == "ok"
        assert gateway.logins == {("SCRAM-SHA-512", "worker"), ("PLAIN", "test")}
        shown = worker.log + fed.stderr + "".join(worker.get(page)[1] for page in ("/", "/metrics"))
        assert "Authenticated as worker" in shown
        assert PASSWORD not in shown


def test_each_mechanism_and_what_is_said_when_one_part_is_wrong(files, complete):
    wrong_password = variables(password="wrong", password_file="")
    with secured() as gateway:
        for mechanism in ("PLAIN", "SCRAM-SHA-256", "scram-sha-512"):
            chosen = complete | variables(mechanism=mechanism)
            assert "refuses the login" in obstacle(gateway, chosen | wrong_password)
            assert (mechanism.upper(), "worker") not in gateway.logins
            assert obstacle(gateway, chosen) == ""
            assert (mechanism.upper(), "worker") in gateway.logins
        for authority in (files / "other-ca", ""):
            assert "not trusted" in obstacle(gateway, complete | variables(ca_file=authority))
        assert obstacle(gateway, complete | variables(cert_file="", key_file=""))
        assert "hangs up" in obstacle(gateway, complete | variables(username="", password_file=""))
        assert "hangs up" in obstacle(gateway, {})
    with secured("kafka.example") as gateway:
        assert "mismatch" in obstacle(gateway, complete)


def test_those_who_send_snapshots_say_why_they_cannot(complete):
    with secured() as gateway:
        untrusting = read_security(complete | variables(ca_file=""))
        cluster = Cluster(gateway.address, security=untrusting)
        with pytest.raises(RunError, match="not trusted"):
            asyncio.run(SnapshotPublisher(cluster).deliver([]))
        with pytest.raises(RunError, match="not trusted"), snapshot_publisher(cluster):
            pass


def test_a_worker_without_the_right_to_its_group_says_so_and_goes_on_once_it_has():
    gateway = Gateway()
    gateway.refuses_groups = True
    with Tansu(gateway.address) as broker:
        broker.start()
        with (
            gateway.open(broker.port),
            Client(gateway.address) as client,
            Worker(client, *ARGUMENTS) as worker,
        ):
            worker.wait_for(lambda: "GroupAuthorizationFailed" in worker.get("/readyz")[1], "why")
            gateway.refuses_groups = False
            worker.wait_until_ready()
            source = client.send(INTACT)
            assert client.read("estimates", 1)[0]["source"] == source


def test_a_password_goes_without_tls_only_if_that_is_asked_for():
    login = variables(username="worker", password=PASSWORD, mechanism="PLAIN")
    assert read_security(login).options["security_protocol"] == "SASL_SSL"
    assert PASSWORD not in repr(Cluster("kafka:9092", security=read_security(login)))
    with secured(tls=False) as gateway:
        assert obstacle(gateway, login | variables(protocol="sasl_plaintext")) == ""
        assert gateway.logins == {("PLAIN", "worker")}


@pytest.mark.parametrize(
    ("change", "told"),
    [
        ({"protocol": "PLAINTEXT"}, "CA_FILE: the protocol PLAINTEXT makes no use of it"),
        ({"protocol": "TLS"}, "'TLS' is not one of"),
        ({"mechanism": "GSSAPI"}, "'GSSAPI' is not one of"),
        ({"pasword": PASSWORD}, "PASWORD: there is no such setting"),
        ({"password": PASSWORD}, "not both"),
        ({"password_file": ""}, "PASSWORD: SASL needs it"),
        ({"password_file": "key"}, "the secret, on one line"),
        ({"cert_file": ""}, "a key needs its certificate"),
        ({"key_file": "absent"}, "absent: No such file"),
        ({"key_file": "ca"}, "not a certificate and its key"),
        ({"ca_file": "password"}, "no certificate as PEM"),
    ],
)
def test_a_wrong_setting_is_named_and_no_secret_is(files, complete, monkeypatch, change, told):
    monkeypatch.chdir(files)
    with pytest.raises(InputError, match=told) as raised:
        read_security(complete | variables(**change))
    assert PASSWORD not in str(raised.value)
