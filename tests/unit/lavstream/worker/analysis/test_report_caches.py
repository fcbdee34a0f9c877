"""Reports cached on disk and in memory."""

import errno
import os
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

import lavgrid
from lavgrid import Configuration, Switching
from lavstream.settings import GridSettings
from lavstream.worker import loaded_grid as grids
from lavstream.worker.analysis.contingencies import OutageQueue
from lavstream.worker.analysis.disk_cache import DiskCache
from lavstream.worker.analysis.memory_cache import ReportCache
from support.pmu_case import METERS


def load(meters=METERS, network="ieee14", **options):
    return grids.load_grid("g", GridSettings(str(network), str(meters), **options))


@pytest.fixture(scope="module")
def report():
    return load().estimator.analyse()


def test_the_key_follows_the_network_the_meters_the_options_and_the_code(tmp_path, monkeypatch):
    same = shutil.copy(METERS, tmp_path / "same.csv")
    fewer = tmp_path / "fewer.csv"
    fewer.write_text("\n".join(METERS.read_text().splitlines()[:-1]))
    first = load()
    assert load(same, cache_dir="elsewhere").digest == first.digest
    assert load(refine="off", lookback=0, max_sd=0.1).digest == first.digest
    others = [load(fewer), load(policy="keep"), load(exact_margins=True), load(model="ac")]
    others.append(load(zero_injection="auto"))

    network = first.estimator.network
    with monkeypatch.context() as patch:
        loaded = replace(network, buses=replace(network.buses, load=network.buses.load * 1.01))
        patch.setattr("lavstream.estimation.read_network", lambda *_, **__: loaded)
        others.append(load())
    monkeypatch.setattr(lavgrid, "__file__", str(tmp_path / "__init__.py"))
    monkeypatch.setattr(grids, "_code_digest", grids._code_digest.__wrapped__)
    for source in ("a = 1", "a = 2"):
        (tmp_path / "__init__.py").write_text(source)
        others.append(load())
    assert len({each.digest for each in [first, *others]}) == len(others) + 1


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: b"",
        lambda text: text[: len(text) // 2],
        lambda text: text.replace(b'"leverage":false', b'"leverage":true', 1),
        lambda text: b'{"some": "other file"}',
        lambda text: b"\x80\x04\xff",
        lambda text: b'{"sha256":"","report":' + b"[" * 100_000,
    ],
)
def test_a_damaged_file_costs_one_warning(tmp_path, report, damage, caplog):
    disk = DiskCache(tmp_path, "model")
    disk.put(report)
    assert disk.get(report.topology) == report
    (file,) = tmp_path.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert disk.get(report.topology) is disk.get(report.topology) is None
    (warning,) = caplog.messages
    assert file.name in warning


def test_another_models_plan_is_not_taken_even_under_our_name(tmp_path, report):
    old, new = DiskCache(tmp_path, "old"), DiskCache(tmp_path, "new")
    old.put(report)
    (stale,) = tmp_path.iterdir()
    assert new.get(report.topology) is None
    new.put(report)
    (ours,) = set(tmp_path.iterdir()) - {stale}
    stale.replace(ours)
    assert new.get(report.topology) is None


def test_the_folder_is_bounded_and_other_files_are_left_alone(tmp_path, report):
    DiskCache(tmp_path, "m").put(report)
    (first,) = tmp_path.iterdir()
    disk = DiskCache(tmp_path, "m", limit=int(3.5 * first.stat().st_size))
    (tmp_path / "plan-notes.json").write_bytes(b" " * 100_000)
    for number in range(10):
        for file in tmp_path.iterdir():
            os.utime(file, (0, file.stat().st_mtime - 10))
        assert disk.get(report.topology)
        disk.put(replace(report, topology=str(number)))
    assert len(list(tmp_path.iterdir())) == 4
    assert (tmp_path / "plan-notes.json").exists()


def test_a_full_disk_or_a_file_for_a_folder_is_told_once(tmp_path, report, monkeypatch, caplog):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "replace", full)
    (tmp_path / "file").touch()
    for disk in DiskCache(tmp_path, "m"), DiskCache(tmp_path / "file", "m"):
        disk.put(report)
        disk.put(report)
        assert disk.get(report.topology) is None
    assert len(caplog.messages) == 2
    assert [file.name for file in tmp_path.iterdir()] == ["file"]


def test_the_memory_cache_lets_the_least_recently_used_go(report):
    reports = ReportCache(int(2.5 * ReportCache(0).put(report)))
    reports.put(report)
    for name in "abc":
        reports.put(replace(report, topology=name))
        assert reports.get(report.topology) == report
    assert [name in reports for name in "abc"] == [False, False, True]


def test_a_round_of_outages_is_resumed_and_ends_when_its_cache_is_full(caplog):
    outages = OutageQueue(load().estimator.network, limit=250)
    outages.take()
    outages.spend(100)
    outages.follow(Configuration(Switching(open=("2-4",)), ("V2",)))
    assert outages.take() == Configuration(Switching(open=("2-4", "1-2")), ("V2",))
    outages.follow(Configuration())
    assert outages.take() == Configuration(Switching(open=("1-5",)))
    outages.spend(100)
    assert not outages
    assert "18 more outages" in caplog.text
