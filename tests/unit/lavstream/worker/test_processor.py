"""Whatever a message holds, the processor answers it, and never by a fault of its own."""

import asyncio
import json
import random
from types import SimpleNamespace

from lavstream.messages import KafkaSource, encode
from lavstream.settings import GridSettings
from lavstream.worker.analysis.scheduler import AnalysisScheduler
from lavstream.worker.display_cache import DisplayCache
from lavstream.worker.loaded_grid import load_grid
from lavstream.worker.metrics import Metrics
from lavstream.worker.ports import Record
from lavstream.worker.processor import SnapshotProcessor
from lavstream.worker.solver_pool import SolverPool
from support.commands import CASES

ODD = [
    *(None, True, 0, -1, 2**64, 10**400, 1e308, -1e308, 1e-320, float("nan"), float("inf")),
    *("", "\ud800", "\0", "x" * 10_000, "=1+1", "2-4", "1-99", "4", "9999-12-31T23:59:59Z"),
    *([], [None], [1e308, 1e308], [[[]]], ["2-4", "4-2"], ["7-8"], ["1-2", "1-5"], {}, {"": 1}),
    *({"4-7": {"ratio": 0.1}}, {"4-7": {"shift_deg": 360}}, {"9": 1e6}, {"4-5": 4}, {"4-5": 1e308}),
]
FIELDS = [
    "time",
    "values",
    "meter_order",
    "open",
    "closed",
    "open_ends",
    "taps",
    "shunts",
    "invalid",
    "caveats",
    "id",
    "schema",
    "own",
]


def test_odd_values_in_every_field():
    folder, rng = CASES / "ieee14-paper", random.Random(0)
    good = json.loads((folder / "snapshots.jsonl").read_text().splitlines()[0])
    documents = [good | {field: value} for field in FIELDS for value in ODD]
    for value in ODD:
        spoiled = dict.fromkeys(rng.sample(list(good["values"]), rng.choice([1, 44])), value)
        documents.append(good | {"values": good["values"] | spoiled})
    answers = []

    async def take(*messages):
        answers.append(json.loads(encode(messages))[0])

    async def main():
        settings = GridSettings("ieee14", str(folder / "meters.csv"), solver="interior", flows=True)
        grid, metrics = load_grid("ieee14", settings), Metrics(["ieee14"])
        sink = SimpleNamespace(deliver=take, reject=take)
        grids = {"ieee14": AnalysisScheduler(grid, sink, metrics)}
        processor = SnapshotProcessor(
            grids, SolverPool(1, 120), sink, metrics, DisplayCache([grid])
        )
        for offset, document in enumerate(documents):
            record = Record(KafkaSource("t", 0, offset), b"", json.dumps(document).encode(), None)
            await processor.publish(record, await processor.work(record))

    asyncio.run(main())
    assert [answer["source"]["offset"] for answer in answers] == list(range(len(documents)))
    assert [each for each in answers if "internal error" in each.get("reason", "")] == []
    assert {each.get("status", "rejected") for each in answers} >= {
        "ok",
        "rejected",
        "unobservable",
    }
