"""The Kubernetes example's arguments, variables and probes, as plain processes on Apache Kafka."""

from contextlib import ExitStack

import yaml

from support.paths import ROOT
from support.pmu_case import INTACT, METERS
from support.secured_kafka import variables
from support.workers import Monitor, Worker


def test_the_pods_start_log_in_and_pass_their_probes(kafka, kafka_client):
    objects = list(yaml.safe_load_all((ROOT / "deploy/kubernetes.yml").read_text()))
    (shared,) = (each["data"] for each in objects if each["kind"] == "ConfigMap")
    pods = [each["spec"]["template"] for each in objects if "template" in each.get("spec", {})]
    services = [each["spec"] for each in objects if each["kind"] == "Service"]
    # The tests' listener also wants a client certificate.
    secrets = {f"{name}_file": kafka.files / name for name in ("ca", "password", "cert", "key")}
    assert variables(ca_file="", password_file="").keys() <= shared.keys()
    shared |= variables(**secrets, username="worker")

    with ExitStack() as stack:
        for pod, service, kind in zip(pods, services, (Worker, Monitor), strict=True):
            (container,) = pod["spec"]["containers"]
            command, *arguments, option, address = container["args"]
            (port,) = container["ports"]
            assert (command, option) == (kind.command, "--http")
            assert address == f"0.0.0.0:{port['containerPort']}"
            assert service["selector"] == pod["metadata"]["labels"]
            assert service["ports"][0]["port"] == port["containerPort"]

            own = {each["name"]: each.get("value", "pod-0") for each in container.get("env", [])}
            arguments = [METERS if word == "/grid/meters.csv" else word for word in arguments]
            process = kind(kafka_client, *arguments, variables=shared | own, broker=kafka.secure)
            stack.enter_context(process)
            for probe in ("startupProbe", "readinessProbe", "livenessProbe"):
                asked = container[probe]["httpGet"]
                assert asked["port"] == port["name"]
                process.wait_for(lambda p=process, at=asked["path"]: p.get(at)[0] == 200, probe)
        kafka_client.send(INTACT)
        assert kafka_client.read("estimates", 1)[0]["status"] == "ok"
