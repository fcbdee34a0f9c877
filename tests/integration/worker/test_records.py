"""Records and topics on Apache Kafka: codecs, framing, damage, limits and leverage reports."""

import asyncio
import json
import os
import random
import re
from pathlib import Path

import pytest

from lavgrid import Snapshot
from lavstream.errors import RunError
from lavstream.kafka.cluster import Cluster
from lavstream.kafka.producer import Producer
from lavstream.kafka.publisher import snapshot_publisher
from support.brokers import PATIENCE_SECONDS, wait_for
from support.pmu_case import ARGUMENTS, INTACT
from support.workers import Monitor, Worker


@pytest.fixture
def client(kafka_client):
    return kafka_client


def payload(name):
    return json.dumps(INTACT | {"id": name}).encode()


def peak_megabytes(worker):
    status = Path(f"/proc/{worker.process.pid}/status").read_text()
    return int(re.search(r"VmHWM:\s+(\d+)", status)[1]) / 1024


def test_every_codec_a_header_in_latin_1_and_a_schema_registrys_frame_are_read(client):
    client.create("snapshots")
    names = ["gzip", "snappy", "lz4", "zstd"]
    for codec in names:
        client.send(payload(codec), by=client.producer({"compression.type": codec}))
    client.send(payload("header"), headers=[("Süd".encode("latin-1"), b"\xff")])
    client.send(b"\0" + (123).to_bytes(4) + payload("framed"))
    with Worker(client, *ARGUMENTS) as worker:
        worker.wait_until_ready()
        assert [each["id"] for each in client.read("estimates", 6)] == [*names, "header", "framed"]


def test_a_batch_that_is_damaged_on_disk_or_too_large_is_rejected(kafka, client):
    client.create("snapshots")
    sources = [client.send(payload(name)) for name in ("before", "damaged", "after")]
    (log,) = kafka.node.data.glob(f"{client.topic('snapshots')}-0/*.log")
    with log.open("r+b") as file:
        os.pwrite(file.fileno(), b"D", log.read_bytes().index(b"damaged"))
    with Worker(client, *ARGUMENTS) as worker:
        worker.wait_until_ready()
        assert [each["id"] for each in client.read("estimates", 2)] == ["before", "after"]
        before = peak_megabytes(worker)
        packing = {"compression.type": "gzip", "message.max.bytes": 400_000_000}
        large = client.send(b" " * 200_000_000, by=client.producer(packing))
        client.send(payload("last"))
        assert client.read("estimates", 3)[-1]["id"] == "last"
        damaged, too_large = client.read("rejected", 2)
        assert (damaged["source"], too_large["source"]) == (sources[1], large)
        assert "checksum" in damaged["reason"]
        assert "more than 65 MB" in too_large["reason"]
        assert peak_megabytes(worker) < before + 100


def test_a_large_snapshot_fits_our_topic_and_a_smaller_limit_is_explained(client):
    rng = random.Random(0)
    large = Snapshot({f"P{number}": rng.random() for number in range(150_000)})
    with snapshot_publisher(Cluster(client.broker, client.prefix)) as send:
        send(large)
        client.configure("snapshots", {"max.message.bytes": "1000000"})
        told = r"of 4,\d+,\d+ bytes, 1,\d+,\d+ when compressed.*snapshots.*max\.message\.bytes"
        with pytest.raises(RunError, match=told):
            send(large)
        send(Snapshot({"P": 1.0}))


def test_our_producer_is_idempotent(kafka, client):
    async def send():
        producer = Producer(Cluster(client.broker, client.prefix))
        await producer.send(client.topic("flags"), [(None, b"x")])
        await producer.close()

    client.create("flags")
    asyncio.run(send())
    (log,) = kafka.node.data.glob(f"{client.topic('flags')}-0/*.log")
    assert int.from_bytes(log.read_bytes()[43:51], signed=True) >= 0  # The batch's producer id.


def test_old_reports_are_compacted_and_deleted_and_the_one_in_force_stays(kafka, client):
    def stored():
        segments = kafka.node.data.glob(f"{client.topic('leverage')}-*/*.log")
        return sum(len(read_if_there(path)) for path in segments)

    def read_if_there(path):
        try:
            return path.read_bytes()
        except FileNotFoundError:
            return b""

    def sent_again(count):
        client.send(INTACT)
        return len(client.read("leverage")) >= count

    often = "from lavstream.worker.analysis import scheduler\nscheduler.REPEAT_SECONDS = 0.2"
    with Worker(client, *ARGUMENTS, prelude=often) as worker:
        worker.wait_until_ready()
        client.configure("leverage", {"segment.ms": "100", "min.cleanable.dirty.ratio": "0.01"})
        client.send(INTACT)
        client.read("leverage", 1)
        one = stored()
        wait_for(lambda: sent_again(8), "the report to be repeated")
        wait_for(lambda: 0 < stored() < 4 * one, "compaction")
        client.configure("leverage", {"retention.ms": "1"})
        wait_for(lambda: stored() == 0, "deletion")
        client.configure("leverage", {"retention.ms": "3600000"})
        wait_for(lambda: sent_again(0) and stored(), "the report in force")
        assert worker.metric("leverage_analyses_total") == 1
        assert len(set(client.keys["leverage"])) == 1


def test_a_leverage_topic_that_only_compacts_is_warned_of(client):
    client.create("leverage", {"cleanup.policy": "compact"})
    with Worker(client, *ARGUMENTS) as worker:
        worker.wait_until_ready()
        assert "cleanup.policy=compact,delete" in worker.log


def test_a_new_monitor_finds_the_report_in_force_among_any_number(client):
    with Worker(client, *ARGUMENTS) as worker:
        worker.wait_until_ready()
        client.send(INTACT)
        (report,) = client.read("leverage", 1)
        client.send(INTACT | {"time": "2030-01-01T00:00:00Z"})
        estimate, flags = client.read("estimates", 2)[-1], client.read("flags", 2)[-1]
    producer, rows = client.producer(), report["rows"]
    for part, share in enumerate((rows[:5], rows[5:]), start=1):
        for number in range(300):  # More than the page keeps, and each in two partitions.
            named = [row | {"reason": f"Of report {number}."} for row in share]
            value = report | {"topology": f"t{number}", "part": part, "parts": 2, "rows": named}
            key = f"ieee14/t{number}/{part}"
            producer.produce(client.topic("leverage"), json.dumps(value), key, partition=part)
    assert producer.flush(PATIENCE_SECONDS) == 0

    def shown():
        return monitor.get(f"/api/state?grid=ieee14&chosen_table=meters&chosen={rows[-1]['id']}")[1]

    with Monitor(client, *ARGUMENTS) as monitor:
        for year, number in enumerate((7, 299, 0), start=2031):
            later = {"time": f"{year}-01-01T00:00:00Z", "topology": f"t{number}"}
            client.send(estimate | later, to="estimates")
            client.send(flags | later, to="flags")
            monitor.wait_for(lambda n=number: f"Of report {n}." in shown(), shown)
