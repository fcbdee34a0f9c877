"""Asks a cluster about topics, without creating them, and for their ids.

A topic that is deleted and created again keeps its name and gets a new id. aiokafka does not ask
for ids, which came with version 10 of the request (Kafka 2.8), so that version is written out here.
"""

import random
from dataclasses import dataclass
from typing import Any

from aiokafka.errors import KafkaConnectionError, KafkaError, TopicAuthorizationFailedError
from aiokafka.protocol.api import RequestStruct, Response
from aiokafka.protocol.metadata import MetadataRequest
from aiokafka.protocol.types import (
    Boolean,
    CompactArray,
    CompactString,
    Int16,
    Int32,
    Int64,
    Schema,
    TaggedFields,
)

_TEXT, _TAGS, _NODES = CompactString("utf-8"), ("tags", TaggedFields), CompactArray(Int32)
_ID = ("id_high", Int64), ("id_low", Int64)


@dataclass(frozen=True)
class TopicLayout:
    id: str
    """Empty if the topic is absent, or the broker is too old to say."""
    leaders: dict[int, int]
    """Each partition's leader, or -1 if it has none. Empty if the topic is absent."""
    forbidden: bool
    """Whether the access lists hide it from us."""


@dataclass(frozen=True)
class Layout:
    topics: dict[str, TopicLayout]
    embedded: bool
    """Whether this is librdkafka's built-in cluster."""


async def describe(client: Any, *topics: str) -> Layout:
    """Ask any broker that answers.

    Args:
        client: A connected `AIOKafkaClient`.
        topics: Their full names.
    Raises:
        KafkaError: No broker answers.
    """
    nodes = [broker.nodeId for broker in client.cluster.brokers()]
    for node in random.sample(nodes, len(nodes)):
        try:
            answer = (await client.send(node, _Request(list(topics)))).to_object()
        except KafkaError:
            continue
        found = dict.fromkeys(topics, TopicLayout("", {}, False))
        found |= {each["topic"]: _topic_layout(each) for each in answer["topics"]}
        return Layout(found, (answer["cluster_id"] or "").startswith("mockCluster"))
    raise KafkaConnectionError("no broker answers")


def _topic_layout(topic: dict[str, Any]) -> TopicLayout:
    halves = [topic.get(name, 0) % 2**64 for name, _ in _ID]
    return TopicLayout(
        id="".join(f"{half:016x}" for half in halves) if any(halves) else "",
        leaders={each["partition"]: each["leader"] for each in topic["partitions"]},
        forbidden=topic["error_code"] == TopicAuthorizationFailedError.errno,
    )


class _Response10(Response):  # type: ignore[misc]
    API_KEY, API_VERSION = 3, 10
    _BROKER = ("node_id", Int32), ("host", _TEXT), ("port", Int32), ("rack", _TEXT), _TAGS
    _PARTITION = (
        *(("error_code", Int16), ("partition", Int32), ("leader", Int32), ("epoch", Int32)),
        *(("replicas", _NODES), ("isr", _NODES), ("offline", _NODES), _TAGS),
    )
    _TOPIC = (
        *(("error_code", Int16), ("topic", _TEXT), *_ID, ("is_internal", Boolean)),
        *(("partitions", CompactArray(*_PARTITION)), ("operations", Int32), _TAGS),
    )
    SCHEMA = Schema(
        *(("throttle_time_ms", Int32), ("brokers", CompactArray(*_BROKER)), ("cluster_id", _TEXT)),
        *(("controller_id", Int32), ("topics", CompactArray(*_TOPIC))),
    )


class _Request10(RequestStruct):  # type: ignore[misc]
    API_KEY, API_VERSION, FLEXIBLE_VERSION, RESPONSE_TYPE = 3, 10, True, _Response10
    SCHEMA = Schema(
        ("topics", CompactArray(*_ID, ("topic", _TEXT), _TAGS)),
        *(("create", Boolean), ("cluster_operations", Boolean), ("operations", Boolean), _TAGS),
    )


@dataclass(frozen=True)
class _Request:
    topics: list[str]

    def prepare(self, versions: dict[int, tuple[int, int]]) -> Any:
        oldest, newest = versions[_Request10.API_KEY]
        if oldest <= _Request10.API_VERSION <= newest:
            return _Request10([(0, 0, name, {}) for name in self.topics], False, False, False, {})
        return MetadataRequest(self.topics, allow_auto_topic_creation=False).prepare(versions)
