"""Settings for the whole test suite."""

import os
from pathlib import Path

import pytest

# Tests already run in parallel. Threads within each would only fight over the same cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def refuse_skip_in_ci(report):
    """CI installs everything that the tests need, so a skip there hides a check that is lost."""
    if os.environ.get("CI") == "true" and report.skipped and not hasattr(report, "wasxfail"):
        _, _, reason = report.longrepr
        report.outcome = "failed"
        report.longrepr = f"With CI=true no test may be skipped. {reason}"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    return refuse_skip_in_ci((yield))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report():
    return refuse_skip_in_ci((yield))


def pytest_addoption(parser):
    parser.addoption("--kafka", action="store_true", help="run only the tests on Apache Kafka")


def pytest_collection_modifyitems(config, items):
    """The tests on Apache Kafka need Java, so they run apart from the others."""
    kept, left_out = [], []
    for item in items:
        on_kafka = "needs_java" in item.fixturenames
        (kept if on_kafka == config.getoption("kafka") else left_out).append(item)
    config.hook.pytest_deselected(items=left_out)
    items[:] = kept


def pytest_terminal_summary(terminalreporter, config):
    if not config.getoption("kafka"):
        terminalreporter.line("Left out: the tests on Apache Kafka. `make test-kafka` runs them.")


@pytest.fixture(scope="session")
def needs_java():
    """A test that uses this, itself or through another fixture, runs only with --kafka."""


@pytest.fixture(scope="session")
def kafka(needs_java, tmp_path_factory):
    """One Apache Kafka for the whole run."""
    from support.secured_kafka import SecuredKafka

    with SecuredKafka(tmp_path_factory.mktemp("kafka")).running() as broker:
        yield broker


@pytest.fixture
def kafka_client(kafka):
    """A client of that broker, with a prefix of its own."""
    from support.brokers import Client

    with Client(kafka.address) as client:
        yield client


@pytest.fixture
def own_kafka(needs_java):
    """An Apache Kafka that the test starts and stops."""
    from support.apache_kafka import single_broker

    with single_broker() as broker:
        yield broker


@pytest.fixture(scope="session")
def shared_data():
    """Public files that may not be copied into the project. They lie beside the checkout."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip(f"the public sample files are not in {folder}")
    return folder
