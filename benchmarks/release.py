"""The released lavstream, unpacked from git beside the present one, for benchmarks to race."""

import os
import pickle
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from functools import cache
from pathlib import Path

RELEASE = "15a8c37"

_SERVE = """
import pickle, sys, time
from lavgrid import Estimator, Meter, Meters, Snapshot, read_network
from lavgrid.measurement.snapshot import Packed

def requests():
    while sys.stdin.buffer.peek(1):
        yield pickle.load(sys.stdin.buffer)

def answer(value):
    pickle.dump(value, sys.stdout.buffer)
    sys.stdout.buffer.flush()

path, meters, options = next(asked := requests())
network = read_network(path)
meters = Meters(network, [Meter(**fields) for fields in meters])
estimator = Estimator(network, meters, **options)
estimator.warm()
answer(None)
for numbers, when in asked:
    snapshot = Snapshot({}, time=when, packed=Packed(meters.order, numbers))
    started = time.process_time()
    estimate = estimator.estimate(snapshot, wait=False).estimate
    answer((time.process_time() - started, estimate.status))
"""


@cache
def _folder():
    folder = tempfile.TemporaryDirectory(prefix="lavstream-release-")
    archive = subprocess.run(
        ["git", "-C", Path(__file__).parents[1], "archive", RELEASE, "models", "pipeline"],
        check=True,
        capture_output=True,
    )
    subprocess.run(["tar", "-x", "-C", folder.name], input=archive.stdout, check=True)
    return folder


def environment():
    """The variables under which Python imports the release's `lavgrid` and `lavstream`."""
    paths = (str(Path(_folder().name) / part) for part in ("models", "pipeline"))
    return os.environ | {"PYTHONPATH": os.pathsep.join(paths)}


@contextmanager
def released_estimator(network_path, meters, **options):
    """A function that has the release estimate a compact snapshot, and gives its CPU seconds."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", _SERVE], env=environment(), **pipes) as process:

        def ask(*request):
            pickle.dump(request, process.stdin)
            process.stdin.flush()
            return pickle.load(process.stdout)

        def estimate(snapshot):
            seconds, status = ask(snapshot.packed.numbers, snapshot.time)
            assert status == "ok", f"the release's estimate was {status}"
            return seconds

        fields = "id", "kind", "bus", "sigma", "to_bus", "circuit", "branch", "unit"
        ask(network_path, [{f: getattr(m, f) for f in fields} for m in meters], options)
        yield estimate
