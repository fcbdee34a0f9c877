"""Creates our topics, where the cluster allows it."""

import logging

from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from aiokafka.errors import KafkaError, NoError, TopicAlreadyExistsError, for_code

from lavstream.kafka.cluster import Cluster

log = logging.getLogger(__name__)

PARTITIONS = 4
"""As many workers as this can share the snapshots. For more, create the topic beforehand."""

MOST_REPLICAS = 3


async def create_topics(cluster: Cluster) -> None:
    """Create the topics that are absent. A refusal is no error: most clusters make their own."""
    admin = AIOKafkaAdminClient(**cluster.client_options())
    try:
        await admin.start()
        layout = await admin.describe_cluster()
        brokers = [broker["node_id"] for broker in layout["brokers"]]
        if layout.get("controller_id") not in brokers:
            return  # No controller is reachable to create them.
        present = await admin.list_topics()
        replicas = min(MOST_REPLICAS, len(brokers))
        configs = {cluster.topics.leverage: {"cleanup.policy": "compact"}}
        absent = [
            NewTopic(name, PARTITIONS, replicas, topic_configs=configs.get(name))
            for name in cluster.topics.names
            if name not in present
        ]
        if absent:
            for name, code, *_ in (await admin.create_topics(absent)).topic_errors:
                if for_code(code) not in (NoError, TopicAlreadyExistsError):
                    log.info("did not create the topic %s: %s", name, for_code(code).__name__)
    except KafkaError as error:
        log.info("did not create topics: %s", type(error).__name__)
    finally:
        await admin.close()
