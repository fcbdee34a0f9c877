"""Reads the id, TLS and SASL of all Kafka clients from the environment (docs/live/security.md)."""

import os
import re
import ssl
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from lavgrid import Fault, InputError
from lavgrid._service import choose, faults_in
from lavstream.kafka.oauth import ClientCredentials, TokenFile
from lavstream.secrets import read_secret

PROTOCOL = "LAVSTREAM_KAFKA_PROTOCOL"
CA_FILE = "LAVSTREAM_KAFKA_CA_FILE"
CERT_FILE = "LAVSTREAM_KAFKA_CERT_FILE"
KEY_FILE = "LAVSTREAM_KAFKA_KEY_FILE"
KEY_PASSWORD = "LAVSTREAM_KAFKA_KEY_PASSWORD"
MECHANISM = "LAVSTREAM_KAFKA_MECHANISM"
USERNAME = "LAVSTREAM_KAFKA_USERNAME"
PASSWORD = "LAVSTREAM_KAFKA_PASSWORD"
TOKEN_FILE = "LAVSTREAM_KAFKA_OAUTH_TOKEN_FILE"
TOKEN_URL = "LAVSTREAM_KAFKA_OAUTH_TOKEN_URL"
OAUTH_ID = "LAVSTREAM_KAFKA_OAUTH_CLIENT_ID"
OAUTH_SECRET = "LAVSTREAM_KAFKA_OAUTH_CLIENT_SECRET"
SCOPE = "LAVSTREAM_KAFKA_OAUTH_SCOPE"
EXTENSIONS = "LAVSTREAM_KAFKA_OAUTH_EXTENSIONS"
CLIENT_ID = "LAVSTREAM_KAFKA_CLIENT_ID"

CLIENT_NAME = "lavstream"
"""The `client.id`, unless CLIENT_ID gives another."""

_SECRETS = (KEY_PASSWORD, f"{KEY_PASSWORD}_FILE", PASSWORD, f"{PASSWORD}_FILE")
_OF_TLS = (CA_FILE, CERT_FILE, KEY_FILE, *_SECRETS[:2])
_OF_PASSWORD = (USERNAME, *_SECRETS[2:])
_OF_ENDPOINT = (TOKEN_URL, OAUTH_ID, OAUTH_SECRET, f"{OAUTH_SECRET}_FILE", SCOPE)
_OF_OAUTH = (TOKEN_FILE, EXTENSIONS, *_OF_ENDPOINT)
_OF_SASL = (MECHANISM, *_OF_PASSWORD, *_OF_OAUTH)
_PROTOCOLS = {
    "PLAINTEXT": (),
    "SSL": _OF_TLS,
    "SASL_PLAINTEXT": _OF_SASL,
    "SASL_SSL": (*_OF_TLS, *_OF_SASL),
}
"""Kafka's names, and the variables that each takes."""

_MECHANISMS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("SCRAM-SHA-512", "SCRAM-SHA-256", "PLAIN"), _OF_PASSWORD),
    "OAUTHBEARER": _OF_OAUTH,
}

_LOOPBACK = ("localhost", "127.0.0.1", "::1")
_EXTENSION = re.compile(r"\s*(?!auth=)([A-Za-z]+)=([!-~]+)\s*")
"""RFC 7628, section 3.1."""


@dataclass(frozen=True, eq=False)
class Security:
    """How a client secures its connection."""

    options: Mapping[str, Any] = field(default_factory=dict, repr=False)
    """Keywords for aiokafka, the password among them. None at all means plain text."""
    files: Mapping[str, int | None] = field(default_factory=dict)
    """The files that were read once, and when each had last been changed."""

    def restart_reason(self) -> str | None:
        """For a client that cannot connect: why a restart may help, or None."""
        changed = [
            path for path, then in self.files.items() if _changed_at(path) not in (then, None)
        ]
        return f"cannot connect, and {changed[0]} has changed since the start" if changed else None


def _changed_at(path: str) -> int | None:
    try:
        return Path(path).stat().st_mtime_ns
    except OSError:
        return None


def read_security(variables: Mapping[str, str] = os.environ) -> Security:
    """Read the LAVSTREAM_KAFKA_* variables.

    Args:
        variables: The environment.
    Raises:
        InputError: A variable is unknown or malformed, or its file cannot be used. So is one that
            would have no effect, since the user meant it to protect the connection.
    """
    given = [name for name in variables if name.startswith("LAVSTREAM_KAFKA_") and variables[name]]
    given = [name for name in given if name != CLIENT_ID]
    protocol = variables.get(PROTOCOL, "").strip().upper() or _implied_protocol(given)
    taken = choose(_PROTOCOLS, protocol, PROTOCOL)
    for name in given:
        if name not in (PROTOCOL, *_OF_TLS, *_OF_SASL):
            raise InputError(Fault("there is no such setting", name))
        if name not in (PROTOCOL, *taken):
            raise InputError(Fault(f"the protocol {protocol} makes no use of it", name))

    options: dict[str, Any] = {"security_protocol": protocol}
    if protocol.endswith("SSL"):
        options["ssl_context"] = _tls_context(variables)
    if protocol.startswith("SASL"):
        options |= _sasl_options(variables, given)
    if client_id := variables.get(CLIENT_ID):
        if not re.fullmatch(r"[!-~]{1,200}", client_id):
            raise InputError(
                Fault("it must be 1 to 200 ASCII characters, with no space", CLIENT_ID)
            )
        options["client_id"] = client_id
    paths = [variables[name] for name in given if name.endswith("_FILE") and name != TOKEN_FILE]
    return Security(options, {path: _changed_at(path) for path in paths})


def _implied_protocol(given: list[str]) -> str:
    """The protocol if none is named. It never sends a password without TLS."""
    if set(given) & set(_OF_SASL):
        return "SASL_SSL"
    return "SSL" if given else "PLAINTEXT"


def _tls_context(variables: Mapping[str, str]) -> ssl.SSLContext:
    """A context that verifies the broker's certificate and host name. No setting disables that."""
    authority, certificate, key = (variables.get(n) or None for n in (CA_FILE, CERT_FILE, KEY_FILE))
    password = read_secret(KEY_PASSWORD, variables)
    if (key or password) and not certificate:
        raise InputError(Fault("a key needs its certificate", CERT_FILE))
    for path in filter(None, (authority, certificate, key)):
        with faults_in(path):
            Path(path).read_bytes()  # The ssl module does not say which file it lacks.
    try:
        context = ssl.create_default_context(cafile=authority)
    except ssl.SSLError:
        raise InputError(Fault("it holds no certificate as PEM", CA_FILE, authority)) from None
    if certificate:
        try:
            # Given no password at all, OpenSSL would ask for one on the terminal.
            context.load_cert_chain(certificate, key, password or "")
        except ssl.SSLError:
            cause = "this is not a certificate and its key as PEM, or the key's password is wrong"
            raise InputError(Fault(cause, CERT_FILE, certificate)) from None
    return context


def _sasl_options(variables: Mapping[str, str], given: list[str]) -> dict[str, Any]:
    implied = "OAUTHBEARER" if set(given) & set(_OF_OAUTH) else next(iter(_MECHANISMS))
    mechanism = variables.get(MECHANISM, "").strip().upper() or implied
    taken = choose(_MECHANISMS, mechanism, MECHANISM)
    for name in given:
        if name in (*_OF_PASSWORD, *_OF_OAUTH) and name not in taken:
            raise InputError(Fault(f"the mechanism {mechanism} makes no use of it", name))
    if mechanism == "OAUTHBEARER":
        return {"sasl_mechanism": mechanism, "sasl_oauth_token_provider": _tokens(variables, given)}
    username, password = variables.get(USERNAME), read_secret(PASSWORD, variables)
    if not username or not password:
        raise InputError(Fault("SASL needs it", PASSWORD if username else USERNAME))
    return {
        "sasl_mechanism": mechanism,
        "sasl_plain_username": username,
        "sasl_plain_password": password,
    }


def _tokens(variables: Mapping[str, str], given: list[str]) -> TokenFile | ClientCredentials:
    extensions = {}
    for pair in filter(None, variables.get(EXTENSIONS, "").split(",")):
        if not (match := _EXTENSION.fullmatch(pair)):
            raise InputError(Fault("give NAME=VALUE, or several parted by commas", EXTENSIONS))
        extensions[match[1]] = match[2]
    if path := variables.get(TOKEN_FILE):
        for name in set(given) & set(_OF_ENDPOINT):
            raise InputError(Fault(f"give it or {TOKEN_FILE}, not both", name))
        return TokenFile(path, extensions)
    url, client = variables.get(TOKEN_URL), variables.get(OAUTH_ID)
    secret = read_secret(OAUTH_SECRET, variables)
    if not url or not client or not secret:
        lacking = TOKEN_URL if not url else OAUTH_SECRET if client else OAUTH_ID
        raise InputError(Fault(f"OAUTHBEARER needs it, or else {TOKEN_FILE}", lacking))
    if not _is_private(url):
        raise InputError(Fault("it must be an https URL, or an http one on loopback", TOKEN_URL))
    tls = ssl.create_default_context()
    if authority := variables.get(CA_FILE):
        tls.load_verify_locations(authority)
    return ClientCredentials(url, (client, secret), variables.get(SCOPE, ""), tls, extensions)


def _is_private(url: str) -> bool:
    try:
        parts = urlsplit(url)
        _ = parts.port
    except ValueError:
        return False
    if parts.scheme == "http":
        return parts.hostname in _LOOPBACK
    return parts.scheme == "https" and bool(parts.hostname)
