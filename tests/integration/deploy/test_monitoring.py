"""The alerts and the dashboard, against Prometheus itself."""

import json
import re
import socket
import subprocess
from contextlib import contextmanager
from pathlib import Path
from urllib.error import HTTPError, URLError
from urllib.parse import urlencode
from urllib.request import ProxyHandler, build_opener

import yaml

from support.brokers import PATIENCE_SECONDS, Client, any_broker, wait_for
from support.paths import ROOT
from support.pmu_case import ARGUMENTS, SNAPSHOTS
from support.workers import Worker

CASES = Path(__file__).with_name("alerts.yml")
(GROUP,) = yaml.safe_load((ROOT / "deploy/alerts.yml").read_text())["groups"]
DASHBOARD = json.loads((ROOT / "deploy/grafana/dashboard.json").read_text())
ALERTS = {rule["alert"] for rule in GROUP["rules"] if "alert" in rule}
PACKAGE = "Debian's prometheus"


def test_the_alerts_fire_when_they_should(program):
    subprocess.run([program("promtool", PACKAGE), "test", "rules", CASES], check=True)


def test_every_alert_has_a_firing_case_a_silent_case_and_a_line_in_the_runbook():
    tests = yaml.safe_load(CASES.read_text())["tests"]
    checks = {(c["alertname"], "exp_alerts" in c) for t in tests for c in t["alert_rule_test"]}
    assert checks == {(alert, fires) for alert in ALERTS for fires in (True, False)}
    assert set(re.findall(r"\n\| `(\w+)`", (ROOT / "docs/live/runbook.md").read_text())) == ALERTS


@contextmanager
def prometheus(program, folder, target):
    """A server with our configuration, but a quicker pace. Gives a function that calls its API."""
    config = yaml.safe_load((ROOT / "deploy/prometheus.yml").read_text())
    config["global"] = {"scrape_interval": "500ms", "evaluation_interval": "500ms"}
    config["rule_files"] = [str(ROOT / "deploy" / name) for name in config["rule_files"]]
    config["scrape_configs"][0]["static_configs"] = [{"targets": [target]}]
    (folder / "prometheus.yml").write_text(json.dumps(config))
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    options = ["--config.file=prometheus.yml", "--storage.tsdb.path=data"]
    server = subprocess.Popen([program, *options, f"--web.listen-address={address}"], cwd=folder)

    def ask(path, **parameters):
        """None until the server is up."""
        assert server.poll() is None
        url = f"http://{address}/api/v1/{path}?{urlencode(parameters)}"
        try:
            with build_opener(ProxyHandler({})).open(url, timeout=PATIENCE_SECONDS) as response:
                return json.load(response)["data"]
        except HTTPError as refusal:
            code, reason = refusal.code, refusal.read()
        except URLError:
            return None
        assert code == 503, (parameters, reason)
        return None

    try:
        wait_for(lambda: ask("query", query="1"), "Prometheus to start")
        yield ask
    finally:
        server.kill()
        server.wait()


def expect(look, expected):
    """On a loaded machine a scrape may time out, and leave a gap until the next."""
    wait_for(lambda: look() == expected, lambda: f"{expected}, but it is {look()}")


def selectors(query):
    """Each metric that a query names, with its labels. `a=~"b|c"` gives one for b and one for c."""
    query = re.sub(r"\b(by|on|group_left) \([^)]*\)|\[\w+\]|\boffset \w+", " ", query)
    for name, labels in re.findall(r"(?<![\w.])([A-Za-z_][\w:]*+)(?!\s*\()(\{[^}]*\})?", query):
        if choice := re.search(r'=~"(\w+(?:\|\w+)+)"', labels):
            yield from (name + labels.replace(choice[0], f'="{c}"') for c in choice[1].split("|"))
        elif name not in ("and", "or", "unless"):
            yield name + labels


def test_selectors_are_found_whatever_their_names():
    query = 'sum by (le) (rate(typo{a=~"b|c"}[1m])) > 0.1 or x:y offset 2m and on (grid) up{j=""}'
    assert list(selectors(query)) == ['typo{a="b"}', 'typo{a="c"}', "x:y", 'up{j=""}']


def test_prometheus_scrapes_a_worker_and_answers_every_query(program, tmp_path):
    server, promtool = program("prometheus", PACKAGE), program("promtool", PACKAGE)
    panels = {
        (panel["type"], panel["title"], target.get("legendFormat")): target["expr"]
        .replace("$grid", "ieee14")
        .replace("$__rate_interval", "1m")
        for panel in DASHBOARD["panels"]
        for target in panel["targets"]
    }
    queries = [*panels.values(), *(rule["expr"] for rule in GROUP["rules"])]
    faulty = SNAPSHOTS[1] | {"values": SNAPSHOTS[1]["values"] | {"stray": 1, "lost": 2}}
    json_logs = {"LAVSTREAM_LOG_FORMAT": "json"}

    with (
        any_broker() as broker,
        Client(broker) as client,
        Worker(client, *ARGUMENTS, variables=json_logs) as worker,
    ):
        worker.get("/healthz")
        target = re.search(r"http://(127\.0\.0\.1:\d+)", worker.log)[1]
        with prometheus(server, tmp_path, target) as ask:

            def values(query):
                return [float(each["value"][1]) for each in ask("query", query=query)["result"]]

            def stat(title):
                return values(panels["stat", title, None])

            # Rates need a scrape from before the snapshots.
            wait_for(lambda: values("lavstream_ready == 1"), "a scrape of the ready worker")
            assert (stat("Estimate"), stat("Age"), stat("Analysis")) == ([4], [], [])  # STALE
            client.send(faulty)
            client.read("leverage", 1)
            for payload in (faulty, b'{"grid": "ieee14", "values": '):
                client.send(payload)
            firing = 'ALERTS{alertname="LavstreamInputRejected", alertstate="firing"}'
            wait_for(lambda: values(firing), "the alert on the broken snapshot")
            wait_for(lambda: stat("Estimate") == stat("Analysis") == [0], "ok and current")

            # A well grid has no alert without a grid, and draws no line for what does not happen.
            named = {each for query in queries for each in selectors(query) if '""' not in each}
            expect(lambda: {selector for selector in named if not values(selector)}, set())
            expect(
                lambda: {legend for (*_, legend), query in panels.items() if not values(query)},
                {"partial", "unobservable", "not converged", "stale", "degraded", "doubtful"},
            )
            readings = [panels["timeseries", "Readings", n] for n in ("missing", "bad", "unknown")]
            expect(lambda: list(map(values, readings)), [[0], [1], [2]])
            expect(
                lambda: [rule["health"] for rule in ask("rules")["groups"][0]["rules"]],
                ["ok"] * len(GROUP["rules"]),
            )
            (variable,) = DASHBOARD["templating"]["list"]
            metric, label = re.fullmatch(
                r"label_values\((\w+), (\w+)\)", variable["query"]
            ).groups()
            assert ask(f"label/{label}/values", **{"match[]": metric}) == ["ieee14"]

        page = worker.get("/metrics")[1]
        subprocess.run([promtool, "check", "metrics"], input=page, text=True, check=True)
        assert "ready" in [json.loads(line)["message"] for line in worker.log.splitlines()]
