"""The archive's file: its format, its bounds, restarts, and disks that fail."""

import json
import random
import sqlite3
import threading
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest

from lavgrid import InputError
from lavstream.monitor.history import archive as archive_module
from lavstream.monitor.history import recorder as recorder_module
from lavstream.monitor.history.archive import Archive
from support.brokers import PATIENCE_SECONDS


@pytest.fixture
def path(tmp_path):
    return tmp_path / "history ?#%.sqlite"


@pytest.fixture
def opened(new_desk, estimator, path):
    """Gives a desk on the file, as after a restart of the one before."""
    desks = []

    def opened(**bounds):
        if desks:
            desks[-1].recorder.archive.close()
        desk = new_desk(estimator, archive=Archive(str(path), **bounds))
        if desks:
            desk.start, desk.now = desks[-1].start, desks[-1].now
        desks.append(desk)
        return desk

    yield opened
    for desk in desks:
        desk.recorder.archive.close()


def select(path, query):
    with closing(sqlite3.connect(path)) as sql, sql:
        return sql.execute(query).fetchall()


def test_another_program_can_read_it_as_the_docs_say(opened, path):
    desk = opened()
    desk.send(solved := desk.solve(errors={"Pf2-3": 50}), 3, every=1.0)
    desk.written()
    assert select(path, "SELECT * FROM pragma_application_id, pragma_user_version") == [
        (0x4C415653, 1)
    ]
    query = "SELECT time, estimate, flags, buses, meters, n.names FROM frames, names n"
    (when, estimate, flags, buses, meters, names), *_ = select(path, query)
    assert when / 1e6 == pytest.approx(desk.start.timestamp() + 1, abs=1e-5)
    assert (json.loads(estimate)["quality"], json.loads(flags)["bad"][0]["id"]) == ("good", "Pf2-3")
    vm_pu, vm_sd_pu, va_deg = np.frombuffer(buses, "<f4").reshape(-1, 8).T[:3]
    assert vm_pu == pytest.approx(solved[1].estimate.vm_pu, rel=1e-6)
    assert vm_sd_pu == pytest.approx(solved[1].estimate.vm_sd_pu, rel=1e-2)
    assert va_deg == pytest.approx(solved[1].estimate.va_deg, rel=1e-6)
    readings = zip(json.loads(names)["meters"], np.frombuffer(meters, "<f4")[::5], strict=True)
    assert dict(readings) == pytest.approx(solved[0].values, rel=1e-6)
    assert select(path, "SELECT json_extract(event, '$.text') FROM events") == [("Pf2-3 bad",)]


@pytest.mark.parametrize(("gap", "events"), [(30, 1), (7200, 2)])
def test_a_restart_keeps_frames_and_acknowledgements(opened, gap, events):
    desk = opened()
    desk.send(spoiled := desk.solve(errors={"Pf2-3": 50}), 5, every=1.0)
    desk.overview.states["g"].acknowledge({desk.state()["events"][0]["id"]}, desk.start)
    desk.written()

    desk = opened()
    state = desk.state(at=3)
    assert state["past"]["verdict"]["title"] == "Bad data: Pf2-3"
    assert state["verdict"]["title"] == "No estimate yet"
    assert (state["events"][0]["until"], state["events"][0]["interrupted"]) == (
        state["period"][1],
        True,
    )
    desk.now += gap
    desk.send(spoiled, 5, every=1.0)
    listed = desk.state()["events"]
    assert (len(listed), listed[0]["until"], bool(listed[-1]["acknowledged"])) == (
        events,
        None,
        True,
    )


def test_the_same_snapshots_again_make_no_second_frame_or_event(opened, path):
    for _ in range(2):
        desk = opened()
        desk.now = 0.0
        desk.send(desk.solve(), 2, every=1.0)
        desk.send(desk.solve(open=("2-4",), errors={"Pf2-3": 50}), 3, every=1.0)
        assert len(desk.events()) == 2
    assert [select(path, f"SELECT count(*) FROM {t}") for t in ("frames", "events")] == [
        [(5,)],
        [(2,)],
    ]


def test_the_size_is_bounded_and_a_smaller_bound_shrinks_the_file(opened, path):
    desk = opened(megabytes=0.5)
    solved = desk.solve()
    for _ in range(6):
        desk.send(solved, 50, every=1.0)
        desk.written()
    ((kept, first, last),) = select(path, "SELECT count(*), min(time), max(time) FROM frames")
    assert (50 < kept < 200, last - first) == (True, (kept - 1) * 10**6)
    assert last / 1e6 == pytest.approx(desk.start.timestamp() + 300)
    desk.recorder.archive.close()
    assert 0.4e6 < path.stat().st_size <= 0.5e6
    (desk := opened(megabytes=0.2)).written()
    desk.recorder.archive.close()
    assert path.stat().st_size <= 0.2e6


def test_age_counts_from_storing_so_that_old_or_wrong_times_delete_nothing(
    opened, path, monkeypatch
):
    desk, clock = opened(days=2), SimpleNamespace(time=lambda: now)
    monkeypatch.setattr(archive_module, "time", clock)
    states = desk.solve(), desk.solve(open=("2-4",))
    counts = []
    for day, years in enumerate((-9, -8, 50, 51)):
        now = 1e9 + 80_000 * day
        desk.send(states[day % 2], at=years * 3e7)
        desk.written()
        counts.append(select(path, "SELECT count(*) FROM frames")[0][0])
    now += 3 * 86_400
    desk.written()
    assert counts == [1, 2, 3, 3]
    assert [select(path, f"SELECT * FROM {t}") for t in ("frames", "events", "names")] == [[]] * 3


def foreign_database(path):
    select(path, "CREATE TABLE frames (mine)")


def newer_archive(path):
    Archive(str(path)).close()
    select(path, "PRAGMA user_version = 2")


def truncated_archive(path):
    Archive(str(path)).close()
    path.write_bytes(path.read_bytes()[:9000])


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda path: path.write_text("id,kind\n" * 99), "it is not a lavstream archive"),
        (lambda path: path.write_text("\n"), "it is not a lavstream archive"),
        (foreign_database, "it is not a lavstream archive"),
        (newer_archive, "has version 2, and this lavstream reads version 1"),
        (truncated_archive, "it is damaged"),
    ],
)
def test_a_file_that_is_no_archive_of_ours_is_named_and_left_alone(path, make, cause):
    make(path)
    before = {each: each.read_bytes() for each in path.parent.iterdir()}
    with pytest.raises(InputError, match=cause) as raised:
        Archive(str(path))
    assert raised.value.faults[0].file == str(path)
    assert {each: each.read_bytes() for each in path.parent.iterdir()} == before


def test_a_missing_folder_a_folder_and_a_second_writer_are_refused(opened, path):
    opened()
    for name, cause in (
        (path.parent / "absent" / "a", "no such file or directory"),
        (path.parent, "cannot be opened as a file"),
        (path, "another lavstream is writing it"),
    ):
        with pytest.raises(InputError, match=cause):
            Archive(str(name))


def test_a_full_disk_is_told_once_and_the_events_wait_for_room(opened, path, caplog):
    desk = opened()
    sql, closed, tripped = desk.recorder.archive._sql, desk.solve(), desk.solve(open=("2-4",))
    sql.execute("PRAGMA max_page_count = 1")  # SQLite then fails as it does on a full disk.
    for solved in (closed, tripped, tripped):
        desk.send(solved, 3, every=1.0)
        verdict = desk.state()["verdict"]
    assert verdict["title"] == "The archive is not being written"
    assert verdict["text"].startswith("The disk is full. 9 frames could not be kept.")
    assert caplog.text.count("the disk is full") == 1
    sql.execute("PRAGMA max_page_count = 100000")
    desk.send(tripped, every=1.0)
    assert [each["title"] for each in desk.state()["findings"]] == ["The history has gaps"]
    assert [len(select(path, f"SELECT * FROM {t}")) for t in ("frames", "events")] == [1, 1]


def test_a_disk_that_hangs_holds_up_neither_results_nor_the_page(opened, path, monkeypatch):
    monkeypatch.setattr(recorder_module, "WAITING_BYTES", 200_000)
    monkeypatch.setattr(archive_module, "READ_SECONDS", 0.01)
    desk, hangs, release = opened(), threading.Event(), threading.Event()
    desk.recorder.archive._sql.set_trace_callback(
        lambda query: query == "COMMIT" and (hangs.set(), release.wait(PATIENCE_SECONDS))
    )
    monkeypatch.setattr(desk, "written", lambda: desk.overview.states["g"].summary(desk.now))
    with desk.recorder:
        assert hangs.wait(PATIENCE_SECONDS)
        desk.send(desk.solve(), 100, every=1.0)
        state = desk.state(chosen_table="buses", chosen="9")
        release.set()
    assert state["notices"] == ["The history cannot be read: the disk is slow."]
    assert len(state["vm_pu"]) == 14
    ((kept,),) = select(path, "SELECT count(*) FROM frames")
    assert state["findings"][-1]["text"] == f"{100 - kept} frames could not be kept."


def test_damage_anywhere_in_the_file_gives_a_word_and_no_crash(opened, path):
    desk = opened()
    desk.send(desk.solve(errors={"Pf2-3": 50}), 4, every=1.0)
    desk.written()
    desk.recorder.archive.close()
    whole, rng, words = path.read_bytes(), random.Random(0), []
    used = [place for place, byte in enumerate(whole) if byte]
    for _ in range(40):
        damaged = bytearray(whole)
        for place in rng.sample(used, 6):
            damaged[place] = rng.randrange(256)
        path.write_bytes(damaged)
        try:
            desk = opened()
        except InputError as error:
            words.append(str(error))
        else:
            words += desk.state(at=2, chosen_table="meters", chosen="Pf2-3")["notices"]
            desk.recorder.archive.close()
    assert sum("it is damaged" in each for each in words) > 5
