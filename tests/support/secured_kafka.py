"""One Apache Kafka with access lists, TLS, SASL and OAuth, and a token endpoint on loopback."""

import json
import time
from base64 import b64decode, urlsafe_b64encode
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread
from urllib.parse import parse_qs, unquote_plus

import trustme
from confluent_kafka.admin import (
    AclBinding,
    AclBindingFilter,
    ScramCredentialInfo,
    ScramMechanism,
    UserScramCredentialUpsertion,
)
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, rsa

from support.apache_kafka import single_broker, started
from support.brokers import PATIENCE_SECONDS, RESULTS, free_port, wait_for

PASSWORD = "correct-horse 7"
SESSION_SECONDS = 3
"""After this the broker ends a connection to the listener `brief`."""

_SECURITY = "org.apache.kafka.common.security"
_MODULES = {
    "plain": f'plain.PlainLoginModule required user_worker="{PASSWORD}";',
    "scram-sha-256": "scram.ScramLoginModule required;",
    "scram-sha-512": "scram.ScramLoginModule required;",
    "oauthbearer": "oauthbearer.OAuthBearerLoginModule required "
    'unsecuredLoginStringClaim_sub="broker";',
}


def variables(**settings):
    return {f"LAVSTREAM_KAFKA_{name.upper()}": str(value) for name, value in settings.items()}


def worker_rights(client):
    """The rights that docs/live/security.md lists for a worker of the grid ieee14."""
    return [
        *(("WRITE", "TOPIC", client.topic(name)) for name in RESULTS),
        ("READ", "TOPIC", client.topic("snapshots")),
        ("READ", "GROUP", f"{client.prefix}.ieee14"),
    ]


def _base64(data):
    return urlsafe_b64encode(data).rstrip(b"=").decode()


class Issuer:
    """Signs tokens as JSON Web Tokens."""

    def __init__(self):
        self._key = rsa.generate_private_key(65537, 2048)

    def public_keys(self):
        modulus = _base64(self._key.public_key().public_numbers().n.to_bytes(256))
        return json.dumps({"keys": [{"kty": "RSA", "kid": "1", "n": modulus, "e": "AQAB"}]})

    def token(self, name, seconds=600):
        now = int(time.time())
        claims = {"sub": name, "aud": "kafka", "iat": now, "exp": now + seconds}
        parts = {"alg": "RS256", "kid": "1"}, claims
        text = ".".join(_base64(json.dumps(part).encode()) for part in parts)
        signature = self._key.sign(text.encode(), padding.PKCS1v15(), hashes.SHA256())
        return f"{text}.{_base64(signature)}"

    @contextmanager
    def endpoint(self, seconds):
        """Grant tokens to clients whose secret is PASSWORD. Yields the URL, and the forms sent."""
        issuer, forms = self, []

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                forms.append(
                    parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
                )
                login = b64decode(self.headers["Authorization"].removeprefix("Basic ")).decode()
                name, secret = map(unquote_plus, login.split(":"))
                granted = {"access_token": issuer.token(name, seconds), "expires_in": seconds}
                answer = granted if secret == PASSWORD else {"error": "invalid_client"}
                self.send_response(200 if secret == PASSWORD else 401)
                self.end_headers()
                self.wfile.write(json.dumps(answer).encode())

            def log_message(self, *_):
                pass

        with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
            Thread(target=server.serve_forever, daemon=True).start()
            yield f"http://127.0.0.1:{server.server_port}/token", forms
            server.shutdown()


class SecuredKafka:
    """`address` needs no login and allows everything. The users `worker` and `feed` may do all too.

    `secure` wants a client certificate and a login, `misnamed` has another host's certificate, and
    `brief` wants a login without TLS, and ends its sessions early.
    """

    def __init__(self, folder):
        self.files, self.issuer = folder, Issuer()
        authority = write_certificates(folder)
        (folder / "keys.json").write_text(self.issuer.public_keys())
        self._keys = (folder / "keys.json").as_uri()
        protocols = {"SECURE": "SASL_SSL", "MISNAMED": "SSL", "BRIEF": "SASL_PLAINTEXT"}
        listeners = {name: (protocol, free_port()) for name, protocol in protocols.items()}
        self.secure, self.misnamed, self.brief = (f"127.0.0.1:{p}" for _, p in listeners.values())
        settings = {
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "super.users": "User:ANONYMOUS;User:worker;User:feed",
            "sasl.enabled.mechanisms": ",".join(_MODULES).upper(),
            "sasl.oauthbearer.jwks.endpoint.url": self._keys,
            "sasl.oauthbearer.expected.audience": "kafka",
            "ssl.keystore.type": "PEM",
            "ssl.truststore.type": "PEM",
            "ssl.truststore.location": folder / "ca",
            "listener.name.secure.ssl.client.auth": "required",
        }
        for name, host in ("secure", "127.0.0.1"), ("misnamed", "kafka.example"):
            certificate = authority.issue_cert(host)
            chain = certificate.cert_chain_pems[0].bytes().decode()
            settings[f"listener.name.{name}.ssl.keystore.key"] = _pkcs8(certificate)
            settings[f"listener.name.{name}.ssl.keystore.certificate.chain"] = chain
        for name in "secure", "brief":
            for mechanism, module in _MODULES.items():
                start = f"listener.name.{name}.{mechanism}"
                settings[f"{start}.sasl.jaas.config"] = f"{_SECURITY}.{module}"
                if name == "brief":
                    settings[f"{start}.connections.max.reauth.ms"] = 1000 * SESSION_SECONDS
            validator = f"{_SECURITY}.oauthbearer.OAuthBearerValidatorCallbackHandler"
            settings[f"listener.name.{name}.oauthbearer.sasl.server.callback.handler.class"] = (
                validator
            )
        allowed = f"-Dorg.apache.kafka.sasl.oauthbearer.allowed.urls={self._keys}"
        self.node = single_broker(settings, listeners, [allowed])
        self.address = self.node.address

    @contextmanager
    def running(self):
        with started(self.node) as client:
            self._admin = client.admin
            self.add_user("worker")
            self.add_user("worker", ScramMechanism.SCRAM_SHA_256)
            self.add_user("feed")
            yield self

    def add_user(self, name, mechanism=ScramMechanism.SCRAM_SHA_512):
        """Give the variables with which it logs in at `secure`."""
        login = UserScramCredentialUpsertion(
            name, ScramCredentialInfo(mechanism, 4096), PASSWORD.encode()
        )
        self._admin.alter_user_scram_credentials([login])[name].result(PATIENCE_SECONDS)
        return login_variables(self.files, name)

    def allow(self, user, operation, kind, name):
        right = AclBinding(kind, name, "LITERAL", f"User:{user}", "*", operation, "ALLOW")
        self._admin.create_acls([right])[right].result(PATIENCE_SECONDS)

    def forbid(self, user, operation, kind, name):
        right = AclBindingFilter(kind, name, "LITERAL", f"User:{user}", "*", operation, "ALLOW")
        assert self._admin.delete_acls([right])[right].result(PATIENCE_SECONDS)
        wait_for(lambda: not self._admin.describe_acls(right).result(), "the right to end")


def write_certificates(folder):
    """Write a client's files. Give their authority."""
    authority = trustme.CA()
    client = authority.issue_cert("worker")
    authority.cert_pem.write_to_path(folder / "ca")
    trustme.CA().cert_pem.write_to_path(folder / "other-ca")
    client.cert_chain_pems[0].write_to_path(folder / "cert")
    client.private_key_pem.write_to_path(folder / "key")
    (folder / "password").write_bytes(PASSWORD.encode() + b"\r\n")
    return authority


def login_variables(folder, name="worker"):
    pem = {f"{each}_file": folder / each for each in ("ca", "cert", "key", "password")}
    return variables(**pem, username=name)


def _pkcs8(certificate):
    key = serialization.load_pem_private_key(certificate.private_key_pem.bytes(), None)
    form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    return key.private_bytes(*form, serialization.NoEncryption()).decode()
