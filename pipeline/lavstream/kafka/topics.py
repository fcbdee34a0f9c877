"""Creates our topics, where the cluster allows it."""

import logging
from contextlib import suppress
from typing import Any

from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType
from aiokafka.errors import (
    InvalidConfigurationError,
    InvalidReplicationFactorError,
    KafkaError,
    NoError,
    PolicyViolationError,
    TopicAlreadyExistsError,
    for_code,
)

from lavstream.kafka.cluster import Cluster

log = logging.getLogger(__name__)

PARTITIONS = 4
"""As many workers as this can share the snapshots. For more, create the topic beforehand."""

MOST_REPLICAS = 3

MESSAGE_SETTINGS = {"max.message.bytes": str(8 << 20)}
"""Kafka's 1 MB does not hold a snapshot of 10,000 buses with every meter."""

LEVERAGE_SETTINGS = {
    "cleanup.policy": "compact,delete",
    "retention.ms": str(7 * 86_400_000),
    "retention.bytes": str(256 << 20),
    "segment.ms": str(86_400_000),
    "segment.bytes": str(32 << 20),
}
"""Every topology is a new key, so compaction alone sets no bound. Workers repeat the report in
force. Kafka deletes only whole segments."""


async def create_topics(cluster: Cluster) -> None:
    """Create the topics that are absent. A refusal is no error: most clusters make their own."""
    admin, topics = AIOKafkaAdminClient(**cluster.client_options()), cluster.topics
    try:
        await admin.start()
        layout = await admin.describe_cluster()
        if layout.get("controller_id") not in [each["node_id"] for each in layout["brokers"]]:
            return  # No controller is reachable to create them.
        present = await admin.list_topics()
        for name in topics.names:
            if name not in present:
                settings = LEVERAGE_SETTINGS if name == topics.leverage else MESSAGE_SETTINGS
                await _create(admin, name, settings)
    except (KafkaError, TimeoutError) as error:
        log.info("did not create topics: %s", type(error).__name__)
    finally:
        await admin.close()


async def _create(admin: Any, name: str, settings: dict[str, str]) -> None:
    """Ask for the most replicas first: the cluster counts its brokers that are down, too."""
    replicas = MOST_REPLICAS
    while True:
        topic = NewTopic(name, PARTITIONS, replicas, topic_configs=settings)
        ((_, code, *_),) = (await admin.create_topics([topic])).topic_errors
        error = for_code(code)
        if error is InvalidReplicationFactorError and replicas > 1:
            replicas -= 1
        elif error in (PolicyViolationError, InvalidConfigurationError) and settings:
            settings = {}
        else:
            break
    if error is NoError:
        log.info("created the topic %s, with a replication factor of %d", name, replicas)
    elif error is not TopicAlreadyExistsError:
        log.info("did not create the topic %s: %s", name, error.__name__)


async def check_leverage_topic(cluster: Cluster) -> None:
    """Warn if the leverage topic grows without bound. With no right to ask, say nothing."""
    admin, name = AIOKafkaAdminClient(**cluster.client_options()), cluster.topics.leverage
    topic = ConfigResource(ConfigResourceType.TOPIC, name, {"cleanup.policy": None})
    try:
        with suppress(KafkaError, TimeoutError):
            await admin.start()
            (answer,) = await admin.describe_configs([topic])
            policies = [entry[1] for *_, entries in answer.resources for entry in entries]
            if policies == ["compact"]:
                text = "the topic %s keeps a report of every topology for ever; give it %s"
                log.warning(text, name, "cleanup.policy=compact,delete")
    finally:
        await admin.close()
