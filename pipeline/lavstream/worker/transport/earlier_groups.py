"""Finds how far other consumer groups have come with a worker's grids.

A group is named after its grids, so a worker that is given one more joins a new group. It must not
estimate again what the old one has.
"""

import logging
from collections.abc import Mapping
from typing import Any

from aiokafka import TopicPartition
from aiokafka.client import CoordinationType
from aiokafka.errors import (
    ClusterAuthorizationFailedError,
    GroupAuthorizationFailedError,
    IncompatibleBrokerVersion,
    for_code,
)
from aiokafka.protocol.admin import ListGroupsRequest
from aiokafka.protocol.commit import OffsetFetchRequest

from lavstream.kafka.consumer import Consumer
from lavstream.settings import Settings

log = logging.getLogger(__name__)

Handled = dict[int, dict[str, int]]
"""By partition and grid, the offset below which its snapshots need no answer from us."""


async def handled_by_others(
    consumer: Consumer,
    settings: Settings,
    partitions: list[TopicPartition],
    topic_id: str,
    own: Mapping[int, int],
) -> Handled:
    """Read the offsets of the groups whose names hold one of our grids, and log those that count.

    Args:
        consumer: A connected one.
        settings: The worker's. If they name a group, that group stands alone.
        partitions: Those of the snapshots topic.
        topic_id: Offsets that were committed for another topic of this name are left out.
        own: Our group's offsets. Those that are no further are left out.
    Raises:
        KafkaError: A broker does not answer. Groups that we have no right to see are left out.
    """
    handled: Handled = {each.partition: {} for each in partitions}
    if settings.group or not partitions:
        return handled
    for group in sorted(await _groups(consumer._client) - {settings.consumer_group}):
        if not (grids := sorted(settings.grids.keys() & settings.grids_of(group))):
            continue
        offsets = await _offsets(consumer._client, group, partitions, topic_id)
        ahead = [each for each in partitions if offsets.get(each, 0) > own.get(each.partition, 0)]
        ends = await consumer.end_offsets(ahead) if ahead else {}
        for each in (ahead := [each for each in ahead if offsets[each] <= ends[each]]):
            below = handled[each.partition]
            below |= {grid: max(below.get(grid, 0), offsets[each]) for grid in grids}
        if ahead:
            log.info("passing over what the group %s has handled of %s", group, ", ".join(grids))
    return handled


def is_of_topic(noted: str | None, topic_id: str) -> bool:
    """Whether an offset that was committed with the note `noted` belongs to this topic.

    We note the topic's id. Kafka's tools and lavstream 0.1 note nothing.
    """
    return not noted or not topic_id or noted == topic_id


async def _groups(client: Any) -> set[str]:
    groups: set[str] = set()
    for broker in client.cluster.brokers():
        try:
            answer = await client.send(broker.nodeId, ListGroupsRequest())
            _raise_for(answer.error_code)
        except (IncompatibleBrokerVersion, ClusterAuthorizationFailedError):
            continue
        groups.update(name for name, _ in answer.groups)
    return groups


async def _offsets(
    client: Any, group: str, partitions: list[TopicPartition], topic_id: str
) -> dict[TopicPartition, int]:
    try:
        node = await client.coordinator_lookup(CoordinationType.GROUP, group)
    except GroupAuthorizationFailedError:
        return {}
    asked = [(partitions[0].topic, [each.partition for each in partitions])]
    answer, offsets = await client.send(node, OffsetFetchRequest(group, asked)), {}
    _raise_for(getattr(answer, "error_code", 0))
    for topic, of_partitions in answer.topics:
        for partition, offset, noted, code in of_partitions:
            _raise_for(code)
            if is_of_topic(noted, topic_id):
                offsets[TopicPartition(topic, partition)] = offset
    return offsets


def _raise_for(code: int) -> None:
    if code:
        raise for_code(code)()
