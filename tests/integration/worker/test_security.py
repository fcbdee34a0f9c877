"""TLS, SASL, OAuth and access lists, on Apache Kafka's own listeners."""

import asyncio
import json
import subprocess
import sys

import pytest

from lavgrid import InputError
from lavgrid._service import decode_snapshot
from lavstream.errors import RunError
from lavstream.kafka.cluster import Cluster
from lavstream.kafka.diagnosis import why_absent
from lavstream.kafka.publisher import SnapshotPublisher, snapshot_publisher
from lavstream.kafka.security import read_security
from support.brokers import RESULTS, wait_for
from support.pmu_case import ARGUMENTS, INTACT
from support.secured_kafka import (
    PASSWORD,
    SESSION_SECONDS,
    login_variables,
    variables,
    worker_rights,
    write_certificates,
)
from support.traffic import Traffic
from support.workers import Monitor, Worker, clean_environment

NO_LOGIN = variables(username="", password_file="")


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    write_certificates(folder := tmp_path_factory.mktemp("pem"))
    return folder


@pytest.fixture
def complete(files):
    return login_variables(files)


def obstacle(address, given):
    return asyncio.run(why_absent(Cluster(address, security=read_security(given))))


def wait_for_obstacle(address, given, told):
    """A probe gives up after three seconds, which a slow machine may need for a handshake."""
    wait_for(lambda: told in obstacle(address, given), lambda: obstacle(address, given))


def logs_in(address, given):
    async def connect():
        publisher = SnapshotPublisher(Cluster(address, "logins", read_security(given)))
        await publisher.deliver([])
        await publisher.close()

    asyncio.run(connect())
    return True


def test_the_documented_rights_suffice_and_each_that_is_missing_is_named(
    kafka, kafka_client, tmp_path
):
    client, users = kafka_client, {}
    for name in ("snapshots", *RESULTS):
        client.create(name)
    for role in ("worker", "feed", "monitor"):
        users[role] = kafka.add_user(f"{client.prefix}-{role}")
    (tmp_path / "s.jsonl").write_text(json.dumps(INTACT))
    command = [sys.executable, "-m", "lavstream", "feed", "file", tmp_path / "s.jsonl"]
    command += ["--broker", kafka.secure, "--prefix", client.prefix, "--grid", "ieee14"]

    def allow(role, *right):
        kafka.allow(f"{client.prefix}-{role}", *right)

    def lacks(service, operation, kind, name):
        return f"{name}: " in (text := service.get("/readyz")[1]) and (
            f"the right to {operation.title()} the {kind.lower()} is missing" in text
        )

    with (
        Worker(
            client, *ARGUMENTS, "--verbose", variables=users["worker"], broker=kafka.secure
        ) as worker,
        Monitor(client, variables=users["monitor"], broker=kafka.secure) as monitor,
    ):
        of_monitor = [("READ", "TOPIC", client.topic(name)) for name in RESULTS]
        for role, service, rights in (
            ("worker", worker, worker_rights(client)),
            ("monitor", monitor, of_monitor),
        ):
            while rights:
                named = service.wait_for(
                    lambda s=service, left=rights: [each for each in left if lacks(s, *each)],
                    lambda s=service: s.get("/readyz"),
                )
                assert service.get("/healthz")[0] == 200
                allow(role, *rights.pop(rights.index(named[0])))
            service.wait_until_ready()

        cluster = Cluster(kafka.secure, client.prefix, read_security(users["feed"]))
        with pytest.raises(RunError, match="right to Write"), snapshot_publisher(cluster) as send:
            send(decode_snapshot(json.dumps(INTACT).encode()))
        allow("feed", "WRITE", "TOPIC", client.topic("snapshots"))
        environment = clean_environment(**users["feed"])
        fed = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert fed.returncode == 0, fed.stderr
        assert client.read("estimates", 1)[0]["status"] == "ok"
        monitor.wait_for(lambda: "ieee14" in monitor.get("/api/state")[1], "the grid")
        shown = worker.log + fed.stderr + "".join(worker.get(page)[1] for page in ("/", "/metrics"))
        assert f"Authenticated as {client.prefix}-worker via SCRAM-SHA-512" in shown
        assert PASSWORD not in shown

        for right in worker_rights(client)[-2:]:  # Taken from a running worker, and given back.
            kafka.forbid(f"{client.prefix}-worker", *right)
            worker.wait_for(
                lambda right=right: lacks(worker, *right), lambda: worker.get("/readyz")
            )
            source = client.send(INTACT)
            worker.wait_for(lambda: worker.metric("consumer_lag") != 0, "lag")
            allow("worker", *right)
            worker.wait_for(lambda at=source: client.read("estimates")[-1]["source"] == at, "more")


def test_each_mechanism_and_what_is_said_when_one_part_is_wrong(kafka):
    complete, wrong = login_variables(kafka.files), variables(password="wrong", password_file="")
    for mechanism in ("PLAIN", "SCRAM-SHA-256", "scram-sha-512"):
        chosen = complete | variables(mechanism=mechanism)
        wait_for_obstacle(kafka.secure, chosen | wrong, "refuses the login")
        assert logs_in(kafka.secure, chosen)
    for authority in (kafka.files / "other-ca", ""):
        wait_for_obstacle(kafka.secure, complete | variables(ca_file=authority), "not trusted")
    wait_for_obstacle(kafka.secure, complete | variables(cert_file="", key_file=""), ": ")
    wait_for_obstacle(kafka.secure, complete | NO_LOGIN, "hangs up")
    wait_for_obstacle(kafka.secure, {}, "hangs up")
    wait_for_obstacle(kafka.misnamed, complete | NO_LOGIN, "mismatch")

    cluster = Cluster(kafka.secure, security=read_security(complete | variables(ca_file="")))
    with pytest.raises(RunError, match="not trusted"), snapshot_publisher(cluster):
        pass


def test_a_new_password_in_the_file_asks_for_a_restart(kafka, kafka_client, tmp_path):
    (password := tmp_path / "password").write_text("an old one")
    given = login_variables(kafka.files) | variables(password_file=password)
    with Worker(kafka_client, *ARGUMENTS, variables=given, broker=kafka.secure) as worker:
        worker.wait_for_refusal("refuses the login")
        assert worker.get("/healthz")[0] == 200
        password.write_text(PASSWORD)
        worker.wait_for_refusal(f"{password} has changed", path="/healthz")


def test_a_token_file_is_read_at_each_login(kafka, tmp_path):
    given = login_variables(kafka.files) | NO_LOGIN | variables(oauth_token_file=tmp_path / "token")
    wait_for_obstacle(kafka.secure, given, "No such file")
    (tmp_path / "token").write_text(kafka.issuer.token("worker", seconds=-100))
    wait_for_obstacle(kafka.secure, given, "refuses the token")
    (tmp_path / "token").write_text(f"{kafka.issuer.token('worker')}\r\n")
    assert logs_in(kafka.secure, given | variables(oauth_extensions="pool=a-1, cluster=b"))


def test_a_worker_outlasts_its_tokens_and_its_sessions(kafka, kafka_client):
    client = kafka_client
    with kafka.issuer.endpoint(seconds=2 * SESSION_SECONDS) as (url, forms):
        login = {"oauth_token_url": url, "oauth_client_id": "worker", "oauth_scope": "kafka"}
        given = variables(protocol="sasl_plaintext", **login, oauth_client_secret=PASSWORD)
        wait_for_obstacle(kafka.brief, given | variables(oauth_client_secret="x"), "answers 401")
        with Worker(client, *ARGUMENTS, "--verbose", variables=given, broker=kafka.brief) as worker:
            worker.wait_until_ready()
            with Traffic(client) as traffic:
                asked = len(forms)
                worker.wait_for(lambda: len(forms) > asked + 2, "three new tokens")
                tally = traffic.tally()
            assert (tally.lost, tally.wrong) == (0, 0)
            assert PASSWORD not in worker.log
            assert "eyJ" not in worker.log  # How every token starts.
    assert forms[-1] == {"grant_type": ["client_credentials"], "scope": ["kafka"]}


def test_a_password_goes_without_tls_only_if_that_is_asked_for():
    login = variables(username="worker", password=PASSWORD, mechanism="PLAIN")
    assert read_security(login).options["security_protocol"] == "SASL_SSL"
    assert PASSWORD not in repr(Cluster("kafka:9092", security=read_security(login)))
    assert read_security(variables(client_id="north")).options["security_protocol"] == "PLAINTEXT"


@pytest.mark.parametrize(
    ("given", "told"),
    [
        ({"mechanism": "oauthbearer"}, "TOKEN_URL: OAUTHBEARER needs it"),
        ({"oauth_token_file": "t", "username": "u"}, "USERNAME: the mechanism OAUTHBEARER makes"),
        ({"oauth_token_file": "t", "oauth_scope": "s"}, "not both"),
        ({"oauth_token_file": "t", "oauth_extensions": "auth=x"}, "NAME=VALUE"),
        ({"oauth_token_url": "https://a.invalid", "oauth_client_id": "c"}, "SECRET: OAUTHBEARER"),
        (
            {"oauth_token_url": "http://a.invalid", "oauth_client_id": 1, "oauth_client_secret": 2},
            "https URL",
        ),
        ({"client_id": "two words"}, "CLIENT_ID: it must be"),
    ],
)
def test_a_wrong_setting_of_oauth_or_the_clients_id_is_named(given, told):
    with pytest.raises(InputError, match=told):
        read_security(variables(**given))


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
