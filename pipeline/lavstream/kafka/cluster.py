"""A Kafka cluster's address, its topic names, and the options of every client that we make."""

import re
from dataclasses import astuple, dataclass, field
from typing import Any

from lavgrid import Fault, InputError
from lavstream.kafka.security import CLIENT_NAME, Security, read_security

DEFAULT_PREFIX = "lavstream"

REQUEST_SECONDS = 30
"""How long a broker may take to answer. It must exceed a consumer group's session timeout."""

FETCH_WAIT_MS = 250
"""Kafka answers a fetch as soon as a message comes, so this only sets the pace when idle."""

EMBEDDED_FETCH_WAIT_MS = 10
"""The embedded broker holds an empty fetch for all of its time, whatever comes meanwhile."""

METADATA_SECONDS = 5
"""How soon a consumer sees a topic or a partition that was made after it started."""

LARGEST_MESSAGE_BYTES = 64 << 20
"""Our own limit, before compression. It is high so that the broker's limit is what decides."""

_ADDRESS = re.compile(r"(?:\[(?P<v6>[0-9A-Fa-f:.]+)\]|(?P<host>[\w.-]+)):(?P<port>[0-9]{1,5})")
_PREFIX = re.compile(r"[A-Za-z0-9._-]{1,200}")


def split_address(address: str, field: str) -> tuple[str, int]:
    """Split `HOST:PORT` into its host and port.

    Args:
        address: The address. An IPv6 host stands in brackets.
        field: The setting or option to name in an error.
    Raises:
        InputError: The address is malformed.
    """
    match = _ADDRESS.fullmatch(address.strip())
    if not match or int(match["port"]) > 65535:
        raise InputError(Fault(f"{address!r} is not HOST:PORT", field))
    return match["v6"] or match["host"], int(match["port"])


@dataclass(frozen=True)
class Topics:
    """The full names of the five topics."""

    snapshots: str
    estimates: str
    flags: str
    leverage: str
    rejected: str

    @classmethod
    def under(cls, prefix: str = DEFAULT_PREFIX) -> "Topics":
        """The topics PREFIX.snapshots, PREFIX.estimates and so on."""
        return cls(**{name: f"{prefix}.{name}" for name in cls.__annotations__})

    @property
    def names(self) -> tuple[str, ...]:
        return astuple(self)


@dataclass(frozen=True)
class Cluster:
    """The brokers, the prefix of our topics, and the credentials.

    Raises:
        InputError: An address, the prefix or a security variable is malformed.
    """

    broker: str
    """`HOST:PORT`, or several parted by commas."""
    prefix: str = DEFAULT_PREFIX
    security: Security = field(default_factory=read_security, compare=False)

    def __post_init__(self) -> None:
        for server in self.servers:
            split_address(server, "broker")
        if not _PREFIX.fullmatch(self.prefix):
            cause = f"{self.prefix!r} is not 1 to 200 letters, digits, dots, dashes or underscores"
            raise InputError(Fault(cause, "prefix"))

    @property
    def servers(self) -> list[str]:
        return [server.strip() for server in self.broker.split(",")]

    @property
    def topics(self) -> Topics:
        return Topics.under(self.prefix)

    def client_options(self) -> dict[str, Any]:
        """Keyword arguments for any aiokafka client."""
        return {
            "bootstrap_servers": self.servers,
            "client_id": CLIENT_NAME,
            "request_timeout_ms": REQUEST_SECONDS * 1000,
            **self.security.options,
        }

    def producer_options(self) -> dict[str, Any]:
        """Keyword arguments for an aiokafka producer."""
        # gzip is the only codec that consumers can read without a further package.
        return self.client_options() | {
            "acks": "all",
            "compression_type": "gzip",
            "max_request_size": LARGEST_MESSAGE_BYTES,
        }

    def consumer_options(self) -> dict[str, Any]:
        """Keyword arguments for an aiokafka consumer that commits nothing by itself."""
        return self.client_options() | {
            "auto_offset_reset": "earliest",
            "enable_auto_commit": False,
            "fetch_max_wait_ms": FETCH_WAIT_MS,
            "heartbeat_interval_ms": 1000,
            "isolation_level": "read_committed",  # A sender's aborted transaction is no snapshot.
            "metadata_max_age_ms": METADATA_SECONDS * 1000,
        }
