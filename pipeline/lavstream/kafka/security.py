"""Reads the TLS and SASL settings of all Kafka clients from the environment (docs/security.md)."""

import os
import ssl
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lavgrid import Fault, InputError
from lavgrid._service import choose, faults_in
from lavstream.secrets import read_secret

PROTOCOL = "LAVSTREAM_KAFKA_PROTOCOL"
CA_FILE = "LAVSTREAM_KAFKA_CA_FILE"
CERT_FILE = "LAVSTREAM_KAFKA_CERT_FILE"
KEY_FILE = "LAVSTREAM_KAFKA_KEY_FILE"
KEY_PASSWORD = "LAVSTREAM_KAFKA_KEY_PASSWORD"
MECHANISM = "LAVSTREAM_KAFKA_MECHANISM"
USERNAME = "LAVSTREAM_KAFKA_USERNAME"
PASSWORD = "LAVSTREAM_KAFKA_PASSWORD"

_SECRETS = (KEY_PASSWORD, f"{KEY_PASSWORD}_FILE", PASSWORD, f"{PASSWORD}_FILE")
_OF_TLS = (CA_FILE, CERT_FILE, KEY_FILE, *_SECRETS[:2])
_OF_SASL = (MECHANISM, USERNAME, *_SECRETS[2:])
_PROTOCOLS = {
    "PLAINTEXT": (),
    "SSL": _OF_TLS,
    "SASL_PLAINTEXT": _OF_SASL,
    "SASL_SSL": (*_OF_TLS, *_OF_SASL),
}
"""Kafka's names, and the variables that each takes."""

_MECHANISMS = dict.fromkeys(("SCRAM-SHA-512", "SCRAM-SHA-256", "PLAIN"))


@dataclass(frozen=True, eq=False)
class Security:
    """How a client secures its connection."""

    options: Mapping[str, Any] = field(default_factory=dict, repr=False)
    """Keywords for aiokafka, the password among them. None at all means plain text."""


def read_security(variables: Mapping[str, str] = os.environ) -> Security:
    """Read the LAVSTREAM_KAFKA_* variables.

    Args:
        variables: The environment.
    Raises:
        InputError: A variable is unknown or malformed, or its file cannot be used. So is one that
            would have no effect, since the user meant it to protect the connection.
    """
    given = [name for name in variables if name.startswith("LAVSTREAM_KAFKA_") and variables[name]]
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
        options |= _sasl_options(variables)
    return Security(options)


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


def _sasl_options(variables: Mapping[str, str]) -> dict[str, Any]:
    mechanism = variables.get(MECHANISM, "").strip().upper() or next(iter(_MECHANISMS))
    choose(_MECHANISMS, mechanism, MECHANISM)
    username, password = variables.get(USERNAME), read_secret(PASSWORD, variables)
    if not username or not password:
        raise InputError(Fault("SASL needs it", PASSWORD if username else USERNAME))
    return {
        "sasl_mechanism": mechanism,
        "sasl_plain_username": username,
        "sasl_plain_password": password,
    }
