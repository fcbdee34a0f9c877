"""Plays the scenes through the pipeline, and prints what comes of each."""

from collections import deque
from dataclasses import dataclass, field
from statistics import median

from rich.console import Console
from rich.padding import Padding

from lavgrid.formats.meters import read_meters
from lavgrid.formats.networks.reader import read_network
from lavgrid.simulation import Scenario, Simulator
from lavstream.demo.pipeline import GUARDED, METERS, NETWORK, Outcome, Pipeline, running_pipeline
from lavstream.demo.scenes import SCENES, Line, Scene, count
from lavstream.playback import in_real_time

RATE = 10.0

NOISE_SIGMAS = 0.1
"""Little noise, so that what a gross error does stands out."""

WIDEST = 88
REMEMBERED_SOLVES = 10_000


def play(frames: int, loop: bool) -> None:
    """Run the demo, with `frames` shared among its scenes. Raises RunError if a part fails."""
    console = Console(markup=False, highlight=False, emoji=False)
    console.width = min(console.width, WIDEST)
    meters = read_meters(METERS, read_network(NETWORK))
    simulator = Simulator(meters, Scenario(noise=NOISE_SIGMAS))
    with running_pipeline() as pipeline:
        show = _Show(console, pipeline, simulator)
        show.introduce()
        try:
            show.play_scenes(frames)
            while loop:
                show.play_scenes(frames)
        except KeyboardInterrupt:
            show.summarise()
            raise
        show.summarise()


@dataclass
class _Show:
    console: Console
    pipeline: Pipeline
    simulator: Simulator
    frames: int = 0
    solve_seconds: deque[float] = field(default_factory=lambda: deque(maxlen=REMEMBERED_SOLVES))

    def introduce(self) -> None:
        self.console.print("lavstream demo", style="bold")
        self._say(
            f"A simulated IEEE 14-bus grid sends {RATE:g} frames a second through Kafka to a "
            "worker, which estimates each twice: guarded against leverage points, and by plain "
            f"LAV. The noise is {NOISE_SIGMAS:g} sigma. Results are read from the output topics."
        )
        self._say("")
        self._say(f"Page     http://{self.pipeline.http}/")
        self._say(f"Broker   {self.pipeline.cluster.broker}")
        self._say(f"Metrics  http://{self.pipeline.http}/metrics")

    def play_scenes(self, frames: int) -> None:
        each, extra = divmod(frames, len(SCENES))
        for place, scene in enumerate(SCENES[:frames]):
            self._heading(f"{place + 1}/{len(SCENES)}  {scene.title}")
            for line in scene.tell(self._stream(scene, each + (place < extra))):
                self._say(line)

    def summarise(self) -> None:
        if not self.frames:
            return
        counts, topics = self.pipeline.outputs.counts, self.pipeline.cluster.topics
        self._heading("Summary")
        self._say(f"{count(self.frames, 'frame')} went in, each as two snapshots.")
        self._say(
            f"{counts[topics.estimates]} estimates, {counts[topics.flags]} flags, "
            f"{counts[topics.leverage]} leverage reports, {counts[topics.rejected]} rejected."
        )
        self._say(f"The median solve took {1000 * median(self.solve_seconds):.1f} ms.")
        self._say("")
        self._say("To watch the operator's page for longer: lavstream demo --loop")
        self._say("Next, on your own grid: lavstream leverage NETWORK METERS")

    def _stream(self, scene: Scene, frames: int) -> list[Outcome]:
        outcomes = []
        steps = (self.simulator.step(open=scene.open, errors=scene.errors) for _ in range(frames))
        with self.console.status("Waiting for the worker") as status:
            for frame in in_real_time(steps, RATE):
                outcomes.append(outcome := self.pipeline.send(frame))
                self.frames += 1
                self.solve_seconds.append(outcome.answers[GUARDED].estimate.solve_seconds)
                error = outcome.error(GUARDED)
                status.update(f"Frame {len(outcomes)} of {frames}: bus error {error:.4f} pu")
        return outcomes

    def _heading(self, title: str) -> None:
        self.console.print()
        self.console.print(title, style="bold")

    def _say(self, line: Line) -> None:
        self.console.print(Padding(line, (0, 0, 0, 5), expand=False) if line else "")
