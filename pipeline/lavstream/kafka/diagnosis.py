"""Finds out why a broker cannot be reached. aiokafka says only that it could not bootstrap."""

import asyncio
import ssl

from aiokafka.conn import create_conn
from aiokafka.errors import KafkaConnectionError, KafkaError
from aiokafka.protocol.metadata import MetadataRequest

from lavstream.kafka.cluster import Cluster, split_address

PROBE_SECONDS = 3.0


async def why_absent(cluster: Cluster) -> str:
    """Open a new connection to each broker, to see how it fails.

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
    try:
        async with asyncio.timeout(PROBE_SECONDS):
            connection = await create_conn(host, port, **cluster.security.options)
            try:
                await connection.send(MetadataRequest([]))
            finally:
                connection.close()
    except ssl.SSLCertVerificationError as error:
        return f"its certificate is not trusted ({error.verify_message})"
    except ssl.SSLError as error:
        return f"TLS failed ({error.reason})"
    except (KafkaConnectionError, ConnectionResetError):
        return "it hangs up; does it want TLS, a client certificate or SASL?"
    except KafkaError as error:
        return f"it refuses the login ({type(error).__name__})"
    except ValueError:
        return "it cannot prove that it knows the password"
    except OSError:
        pass
    return None
