"""A worker's share of the snapshots topic, and how far each of its partitions has come.

The consumer's thread and the worker's loop both use a lease. Each field has one writer.
"""

from dataclasses import dataclass, field

from lavstream.worker.ports import Record


@dataclass(eq=False)
class Lease:
    """The partitions that one rebalance gave us, of one topic. Offsets are by partition."""

    assignment: object
    """aiokafka's, which is a new object after each rebalance."""
    topic_id: str
    fetched: dict[int, int]
    """Where the next step starts. The consumer's thread writes it."""
    handled_below: dict[int, dict[str, int]]
    """By grid, the offset below which its snapshots need no answer from us."""
    committed: dict[int, int] = field(default_factory=dict)
    admitted: dict[int, int] = field(init=False)
    """Where the last step ended that the worker took on."""
    reached: dict[int, int] = field(init=False)
    """Where the last step ended whose results are delivered. Only this is committed."""
    round: int = 0
    """Raised to have all that is not admitted fetched again."""
    closed: bool = False

    def __post_init__(self) -> None:
        self.admitted, self.reached = dict(self.fetched), dict(self.fetched)

    def step(self, partition: int, end: int, record: Record | None, round_: int) -> "Step":
        """The next step of a partition, which ends before the offset `end`."""
        start, self.fetched[partition] = self.fetched[partition], end
        return Step(self, round_, partition, start, end, record)


@dataclass(frozen=True)
class Step:
    """From one offset of a partition to another. Each step starts where the one before ended."""

    lease: Lease
    round: int
    partition: int
    start: int
    end: int
    record: Record | None
    """None where there is nothing to answer, as at the end of a transaction."""

    def admit(self) -> bool:
        """Take the step on, if it is the next. After a gap, have the partitions fetched again."""
        lease = self.lease
        if lease.closed or self.round != lease.round:
            return False
        if self.start != lease.admitted[self.partition]:
            lease.round += 1
            return False
        lease.admitted[self.partition] = self.end
        return True

    def finish(self) -> None:
        self.lease.reached[self.partition] = self.end
