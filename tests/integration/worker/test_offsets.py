"""Where a worker reads, on Apache Kafka: offsets that move, groups that change, and backlogs."""

import json
import time

import pytest
from confluent_kafka import ConsumerGroupTopicPartitions, TopicPartition

from lavstream.worker.transport.snapshot_reader import LONG_BACKLOG
from support.apache_kafka import tool
from support.brokers import PATIENCE_SECONDS, wait_for
from support.pmu_case import ARGUMENTS, INTACT, METERS
from support.secured_kafka import variables
from support.workers import Worker, held_still


@pytest.fixture
def client(kafka_client):
    return kafka_client


def send_all(client, ids, grid="ieee14", **more):
    return [client.send(INTACT | {"id": each, "grid": grid}, **more) for each in ids]


def estimated(client, last):
    """The ids of all estimates, once `last` is among them."""

    def ids():
        return [each["id"] for each in client.read("estimates")]

    wait_for(lambda: last in ids(), lambda: f"{last}, but only {ids()}")
    return ids()


def commit(client, group, offset, note=None):
    """As Kafka's tools and the first release do."""
    place = TopicPartition(client.topic("snapshots"), 0, offset, *[note] if note else [])
    request = ConsumerGroupTopicPartitions(group, [place])

    def committed():  # A broker's first commit finds its coordinator still loading.
        client.admin.alter_consumer_group_offsets([request])[group].result(PATIENCE_SECONDS)
        return client.committed(group) == offset

    wait_for(committed, "the commit")


def test_a_topic_that_is_created_again_is_read_from_its_start(client):
    with Worker(client, *ARGUMENTS, "--start", "latest", "--session-seconds", 29) as worker:
        worker.wait_until_ready()
        send_all(client, range(30))
        estimated(client, 29)
        with held_still(worker):  # So that the new topic passes the old offset unseen.
            client.delete("snapshots")
            client.create("snapshots", partitions=4)
            send_all(client, range(30, 65), by=client.producer())
        worker.wait_for(lambda: set(estimated(client, 64)) == set(range(65)), "every snapshot")
        assert "was deleted and created again" in worker.log

        client.delete("snapshots")
        worker.wait_for_refusal("waiting for the topics")
        client.create("snapshots")
        send_all(client, [65], by=client.producer())
        estimated(client, 65)


@pytest.mark.parametrize(
    ("offset", "note", "told"),
    [(50, None, "no longer has offset 50"), (2, "f" * 32, "deleted and created again")],
)
def test_an_offset_that_is_not_this_topics_is_reported(client, offset, note, told):
    client.create("snapshots")
    send_all(client, range(3))
    commit(client, f"{client.prefix}.ieee14", offset, note)
    with Worker(client, *ARGUMENTS) as worker:
        worker.wait_until_ready()
        assert estimated(client, 2) == [0, 1, 2]
        assert told in worker.log


def test_snapshots_that_were_deleted_before_their_turn_are_rejected(client):
    client.create("snapshots")
    sources = send_all(client, range(10))
    commit(client, f"{client.prefix}.ieee14", 2)
    for done in client.admin.delete_records([TopicPartition(sources[0]["topic"], 0, 7)]).values():
        done.result(PATIENCE_SECONDS)
    with Worker(client, *ARGUMENTS) as worker:
        worker.wait_until_ready()
        assert estimated(client, 9) == [7, 8, 9]
        (rejection,) = client.read("rejected", 1)
        assert rejection["source"] == sources[2]
        assert "deleted 5 snapshots of partition 0 before their turn" in rejection["reason"]


def test_a_change_of_the_served_grids_estimates_nothing_twice_and_misses_nothing(client, tmp_path):
    client.create("snapshots")
    config = tmp_path / "both.toml"
    grid = f"network = 'ieee14'\nmeters = {json.dumps(str(METERS))}\n"
    config.write_text(f"[grids.north]\n{grid}[grids.south]\n{grid}")
    for name, number in ("north", 0), ("south", 1), ("north", 2):
        send_all(client, [number], name)
    commit(client, f"{client.prefix}.north", 2)  # An earlier worker of that one grid.
    with Worker(client, "--config", config) as worker:
        worker.wait_until_ready()
        send_all(client, [3], "north")
        estimated(client, 1)
        assert sorted(estimated(client, 3)) == [1, 2, 3]
        assert worker.stop() == 0
    send_all(client, [4], "north")
    with Worker(client, "--config", config, "--grid", "north") as worker:
        assert sorted(estimated(client, 4)) == [1, 2, 3, 4]


def test_only_a_new_group_starts_at_the_latest(client):
    client.create("snapshots", partitions=2)
    send_all(client, [0])
    with Worker(client, *ARGUMENTS, "--start", "latest") as worker:
        worker.wait_until_ready()
        assert worker.stop() == 0
    send_all(client, [1], partition=1)
    with Worker(client, *ARGUMENTS, "--start", "latest") as worker:
        worker.wait_until_ready()
        send_all(client, [2])
        estimated(client, 1)
        assert sorted(estimated(client, 2)) == [1, 2]


def test_a_long_stale_backlog_gets_one_rejection(client):
    client.create("snapshots")
    producer, then, count = client.producer({"linger.ms": 50}), time.time() - 7200, 3 * LONG_BACKLOG
    old = json.dumps(INTACT | {"time": then})
    for _ in range(count):
        producer.produce(client.topic("snapshots"), old, timestamp=round(1000 * then))
    assert producer.flush(PATIENCE_SECONDS) == 0
    client.send(INTACT | {"id": "fresh", "time": time.time()})
    with Worker(client, *ARGUMENTS, "--max-age", 900) as worker:
        worker.wait_until_ready()
        assert estimated(client, "fresh") == ["fresh"]
        wait_for(lambda: "not read" in client.read("rejected", 1)[-1]["reason"], "the rejection")
        *singly, whole = client.read("rejected")
    assert [each["source"]["offset"] for each in singly] == list(range(len(singly)))
    assert len(singly) < 100
    assert whole["reason"].startswith(
        f"stale: the snapshots at offsets {len(singly)} to {count - 1}"
    )


def test_only_committed_transactions_are_estimated_and_their_ends_are_no_lag(client):
    with Worker(client, *ARGUMENTS) as worker:
        worker.wait_until_ready()
        producer = client.producer({"transactional.id": client.prefix})
        producer.init_transactions(PATIENCE_SECONDS)
        for number in range(4):
            producer.begin_transaction()
            send_all(client, [number], by=producer)
            (producer.abort_transaction if number % 2 else producer.commit_transaction)()
        worker.wait_for(lambda: client.committed(f"{client.prefix}.ieee14") == 8, "the commit")
        assert estimated(client, 2) == [0, 2]
        worker.wait_for_metric("consumer_lag", 0)
        assert worker.metric("snapshots_total") == 2


def test_a_static_member_takes_its_own_place_after_a_kill(client):
    group, named = f"{client.prefix}.ieee14", variables(client_id="control-room")
    arguments = *ARGUMENTS, "--instance-id", "worker-0", "--session-seconds", 29
    for number in range(2):
        with Worker(client, *arguments, variables=named) as worker:
            worker.wait_until_ready()
            send_all(client, [number])
            estimated(client, number)
            (member,) = client.admin.describe_consumer_groups([group])[group].result().members
            assert (member.group_instance_id, member.client_id) == ("worker-0", "control-room")
            assert member.member_id.startswith("worker-0-")


def test_kafkas_own_tools_send_read_and_see_the_group(client):
    place = "--bootstrap-server", client.broker
    with Worker(client, *ARGUMENTS) as worker:
        worker.wait_until_ready()
        lines = "".join(json.dumps(INTACT | {"id": number}) + "\n" for number in range(100))
        sending = "--topic", client.topic("snapshots"), "--compression-codec", "snappy"
        tool("ConsoleProducer", *place, *sending, given=lines)
        reading = "--topic", client.topic("estimates"), "--from-beginning", "--max-messages", 100
        printed = tool("consumer.ConsoleConsumer", *place, *reading).splitlines()
        assert sorted(json.loads(line)["id"] for line in printed) == list(range(100))
        assert worker.stop() == 0
    group = "--group", f"{client.prefix}.ieee14"
    table = tool("consumer.group.ConsumerGroupCommand", *place, "--describe", *group)
    assert [row.split()[5] for row in table.splitlines() if client.topic("snapshots") in row] == [
        "0"
    ] * 4
