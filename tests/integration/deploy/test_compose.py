"""The deployment files, as far as they can be checked with no Docker engine."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from support.apache_kafka import JARS, SMALL, Node, started, tool
from support.brokers import PATIENCE_SECONDS, free_port
from support.paths import ROOT
from support.workers import Monitor, Worker, clean_environment

DOCKERFILE = (ROOT / "Dockerfile").read_text()
PINNED = re.compile(r"[\w/]+:v?\d+\.\d+\.\d+\S*")


@pytest.fixture(scope="module")
def services(program):
    compose = program("docker-compose", "conda-forge, or Debian 13")
    model = subprocess.check_output([compose, "config", "--format", "json"], cwd=ROOT)
    return json.loads(model)["services"]


def test_every_service_is_checked_pinned_and_on_loopback(services):
    assert services.keys() == {"kafka", "worker", "monitor", "simulator", "prometheus", "grafana"}
    for service in services.values():
        assert service["healthcheck"]["test"][0] == "CMD"
        assert "build" in service or PINNED.fullmatch(service["image"])
        assert all(port["host_ip"] == "127.0.0.1" for port in service.get("ports", []))
        binds = [volume["source"] for volume in service["volumes"] if volume["type"] == "bind"]
        assert all(Path(source).is_file() for source in binds)


def test_the_image_is_pinned_and_not_root():
    bases = re.findall(r"^FROM (\S+)", DOCKERFILE, re.MULTILINE)
    assert {bool(PINNED.fullmatch(base)) for base in bases} == {True}
    assert int(re.search(r"^USER (\d+)$", DOCKERFILE.rpartition("FROM")[2], re.MULTILINE)[1]) > 0


def test_the_addresses_agree(services):
    def option(service, name):
        command = services[service]["command"]
        return command[command.index(name) + 1]

    advertised = services["kafka"]["environment"]["KAFKA_ADVERTISED_LISTENERS"].split(",")
    assert len({option(name, "--broker") for name in ("worker", "monitor", "simulator")}) == 1
    assert f"CONTAINERS://{option('worker', '--broker')}" in advertised
    assert f"HOST://127.0.0.1:{services['kafka']['ports'][0]['published']}" in advertised
    port = services["worker"]["ports"][0]["target"]
    assert option("worker", "--http") == f"0.0.0.0:{port}"
    assert f'"worker:{port}"' in (ROOT / "deploy/prometheus.yml").read_text()
    for name in ("worker", "simulator"):
        assert f":{port}/" in services[name]["healthcheck"]["test"][-1]
    port = services["monitor"]["ports"][0]["target"]
    assert option("monitor", "--http") == f"0.0.0.0:{port}"
    assert f":{port}/" in services["monitor"]["healthcheck"]["test"][-1]


def test_grafana_and_prometheus_find_their_files_and_each_other(services):
    def mounted(service, folder):
        volumes = [v for v in services[service]["volumes"] if v["type"] == "bind"]
        return {
            Path(volume["target"]).name: yaml.safe_load(Path(volume["source"]).read_text())
            for volume in volumes
            if Path(volume["target"]).parent == Path(folder)
        }

    files = mounted("prometheus", "/etc/prometheus")
    assert set(files["prometheus.yml"]["rule_files"]) == files.keys() - {"prometheus.yml"}

    (sources,) = mounted("grafana", "/etc/grafana/provisioning/datasources").values()
    (source,) = sources["datasources"]
    assert source["url"] == f"http://prometheus:{services['prometheus']['ports'][0]['target']}"
    interval = files["prometheus.yml"]["global"]["scrape_interval"]
    assert source["jsonData"]["timeInterval"] == interval

    (providers,) = mounted("grafana", "/etc/grafana/provisioning/dashboards").values()
    folder = providers["providers"][0]["options"]["path"]
    ((name, dashboard),) = mounted("grafana", folder).items()
    settings = services["grafana"]["environment"]
    assert settings["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"] == f"{folder}/{name}"
    for user in dashboard["panels"] + dashboard["templating"]["list"]:
        assert user["datasource"] == {"type": source["type"], "uid": source["uid"]}


def test_prometheus_accepts_its_configuration(program):
    promtool = program("promtool", "Debian's prometheus")
    subprocess.run([promtool, "check", "config", ROOT / "deploy/prometheus.yml"], check=True)


def broker_of(service):
    """The image turns KAFKA_A_B into the setting a.b. Only the addresses are changed here."""
    ports = {port: free_port() for port in ("19092", "9092", "9093")}

    def here(value):
        return re.sub(r"[\w.]*:(\d+)", lambda found: f"127.0.0.1:{ports[found[1]]}", value)

    settings = {
        name.removeprefix("KAFKA_").lower().replace("_", "."): here(value)
        for name, value in service["environment"].items()
    }
    small = {name: SMALL[name] for name in SMALL if name.startswith(("log.cleaner", "offsets"))}
    return Node(small | settings, ports["19092"])


def test_the_containers_commands_settings_and_health_checks_work(services, needs_java):
    def arguments(name):
        """The service's command with its files on this machine, and with no addresses."""
        files = {volume["target"]: volume["source"] for volume in services[name]["volumes"]}
        words = [files.get(word, word) for word in services[name]["command"]]
        for option in {"--broker", "--http"} & set(words):
            del words[words.index(option) : words.index(option) + 2]
        return words

    def run(*words):
        environment = clean_environment(no_proxy="127.0.0.1")
        return subprocess.call([sys.executable, *words], env=environment, timeout=PATIENCE_SECONDS)

    def healthy(name, process):
        _, _, flag, script = services[name]["healthcheck"]["test"]
        here = re.search(r"http://127\.0\.0\.1:\d+", process.log)[0]
        return run(flag, re.sub(r"http://[^/]+", here, script)) == 0

    assert (JARS / f"kafka_2.13-{services['kafka']['image'].partition(':')[2]}.jar").exists()
    (run_verb, *of_worker), (monitor_verb, *of_monitor) = map(arguments, ("worker", "monitor"))
    assert (run_verb, monitor_verb) == (Worker.command, Monitor.command)
    with (
        started(broker_of(services["kafka"])) as client,
        Worker(client, *of_worker) as worker,
        Monitor(client, *of_monitor) as monitor,
    ):
        option = services["kafka"]["healthcheck"]["test"][2]
        assert "Produce(0)" in tool("BrokerApiVersionsCommand", option, client.broker)
        for name, process in ("worker", worker), ("monitor", monitor):
            process.wait_until_ready()
            assert healthy(name, process)
        assert not healthy("simulator", worker)
        place = ["--broker", client.broker, "--prefix", client.prefix]
        assert run("-m", "lavstream", *arguments("simulator"), *place, "--frames", "2") == 0
        assert [estimate["status"] for estimate in client.read("estimates", 2)] == ["ok", "ok"]
        assert healthy("simulator", worker)
        kept = client.settings("snapshots")
        assert int(kept["retention.ms"]) + int(kept["segment.ms"]) <= 25 * 3_600_000
