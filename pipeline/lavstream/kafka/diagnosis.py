"""Says in plain words why a broker cannot be reached, or why it refuses."""

import asyncio
import ssl

from aiokafka.conn import create_conn
from aiokafka.errors import (
    GroupAuthorizationFailedError,
    InvalidTimestampError,
    KafkaConnectionError,
    KafkaError,
    NotEnoughReplicasAfterAppendError,
    NotEnoughReplicasError,
    TopicAuthorizationFailedError,
)
from aiokafka.protocol.metadata import MetadataRequest

from lavstream.kafka.cluster import Cluster, split_address
from lavstream.kafka.oauth import NoToken

PROBE_SECONDS = 3.0

_TOO_FEW = "fewer replicas are in step than min.insync.replicas"
_EXPLANATIONS = {
    GroupAuthorizationFailedError: "the right to Read the group is missing",
    TopicAuthorizationFailedError: "the right to {operation} the topic is missing",
    InvalidTimestampError: "this machine's clock is far from the broker's",
    NotEnoughReplicasError: _TOO_FEW,
    NotEnoughReplicasAfterAppendError: _TOO_FEW,
}


def explained(error: Exception, operation: str) -> str:
    """Kafka's name for a refusal, and what it means.

    Args:
        error: The refusal.
        operation: What was being done to a topic, as access lists name it: Read or Write.
    """
    name, meaning = type(error).__name__, _EXPLANATIONS.get(type(error))
    return f"{name} ({meaning.format(operation=operation)})" if meaning else name


async def why_absent(cluster: Cluster) -> str:
    """Open a new connection to each broker, to see how it fails. aiokafka does not say.

    Args:
        cluster: The brokers, and the credentials.
    Returns:
        ": " and the first cause found, to append to a message. Empty if no broker answers, or if
        all is well.
    """
    causes = await asyncio.gather(*(_probe(cluster, server) for server in cluster.servers))
    return next((f": {cause}" for cause in causes if cause), "")


async def _probe(cluster: Cluster, server: str) -> str | None:
    host, port = split_address(server, "broker")
    options, connection = cluster.security.options, None
    try:
        async with asyncio.timeout(PROBE_SECONDS):
            connection = await create_conn(host, port, **options)
            try:
                await connection.send(MetadataRequest([]))
            finally:
                connection.close()
    except ssl.SSLCertVerificationError as error:
        return f"its certificate is not trusted ({error.verify_message})"
    except ssl.SSLError as error:
        return f"TLS failed ({error.reason})"
    except NoToken as error:
        return f"there is no token to log in with: {error.args[0]}"
    except (KafkaConnectionError, ConnectionResetError):
        # aiokafka takes the broker's refusal of a token for a login.
        if connection is not None and "sasl_oauth_token_provider" in options:
            return "it refuses the token"
        return "it hangs up; does it want TLS, a client certificate or SASL?"
    except KafkaError as error:
        return f"it refuses the login ({type(error).__name__})"
    except ValueError:
        return "it cannot prove that it knows the password"
    except OSError:
        pass
    return None
