"""A Kafka consumer of the worker's output topics, which decodes only what the demo shows."""

from collections import Counter
from dataclasses import dataclass

from confluent_kafka import OFFSET_BEGINNING, Consumer, TopicPartition
from msgspec import Struct, json

from lavstream.errors import RunError
from lavstream.kafka.cluster import EMBEDDED_FETCH_WAIT_MS, REQUEST_SECONDS, Cluster
from lavstream.messages import BadMeter, ReportMessage

POLL_SECONDS = 0.05


class _EstimateFields(Struct, frozen=True):
    grid: str
    id: int
    status: str
    vm_pu: list[float | None]
    va_deg: list[float | None]
    solve_seconds: float
    quality: str | None


class _FlagFields(Struct, frozen=True):
    grid: str
    id: int
    topology: str
    bad: list[BadMeter]
    ambiguous: list[list[str]]


@dataclass(frozen=True)
class GridResult:
    """The estimate and the flags that the worker published for one snapshot."""

    estimate: _EstimateFields
    flags: _FlagFields


class _Rejection(Struct):
    reason: str


class Outputs:
    """Holds each estimate and its flags until they are taken, and every leverage report."""

    def __init__(self, cluster: Cluster) -> None:
        self.reports: list[ReportMessage] = []
        self.counts: Counter[str] = Counter()
        """Messages by topic."""
        self._topics = topics = cluster.topics
        self._estimates: dict[tuple[str, object], _EstimateFields] = {}
        self._flags: dict[tuple[str, object], _FlagFields] = {}
        self._consumer = Consumer(
            {
                "bootstrap.servers": cluster.broker,
                "group.id": "lavstream-demo",
                "enable.auto.commit": False,
                "allow.auto.create.topics": True,
                "auto.offset.reset": "earliest",
                "fetch.wait.max.ms": EMBEDDED_FETCH_WAIT_MS,
                "log_level": 0,
            }
        )
        self._consumer.assign(
            [
                TopicPartition(name, partition, OFFSET_BEGINNING)
                for name in (topics.estimates, topics.flags, topics.leverage, topics.rejected)
                for partition in self._consumer.list_topics(name, REQUEST_SECONDS)
                .topics[name]
                .partitions
            ]
        )

    def close(self) -> None:
        self._consumer.close()

    def take(self, grid: str, snapshot_id: object) -> GridResult | None:
        key = grid, snapshot_id
        if key in self._estimates and key in self._flags:
            return GridResult(self._estimates.pop(key), self._flags.pop(key))
        return None

    def report(self, grid: str, topology: str) -> ReportMessage | None:
        return next((r for r in self.reports if (r.grid, r.topology) == (grid, topology)), None)

    def poll(self) -> None:
        """Read one message, waiting up to POLL_SECONDS. Raises RunError if it is a rejection."""
        message = self._consumer.poll(POLL_SECONDS)
        if message is None or message.error():
            return
        topic, value = message.topic() or "", message.value() or b""
        self.counts[topic] += 1
        if topic == self._topics.rejected:
            reason = json.decode(value, type=_Rejection).reason
            raise RunError(f"the demo's worker rejected a snapshot: {reason}")
        if topic == self._topics.leverage:
            self.reports.append(json.decode(value, type=ReportMessage))
        elif topic == self._topics.estimates:
            estimate = json.decode(value, type=_EstimateFields)
            self._estimates[estimate.grid, estimate.id] = estimate
        else:
            flags = json.decode(value, type=_FlagFields)
            self._flags[flags.grid, flags.id] = flags
