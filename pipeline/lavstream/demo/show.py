"""Runs the demo's scenes through the pipeline, and prints the results of each."""

from collections import deque
from dataclasses import dataclass, field
from statistics import median

from rich.console import Console
from rich.padding import Padding

from lavgrid import read_meters, read_network
from lavgrid.simulation import Simulator
from lavstream.demo.pipeline import (
    GUARDED,
    METERS,
    NETWORK,
    FrameResult,
    Pipeline,
    running_pipeline,
)
from lavstream.demo.scenes import SCENES, Line, Scene, count
from lavstream.playback import in_real_time

RATE = 10.0

MAX_WIDTH = 88
REMEMBERED_SOLVES = 10_000


def play(frames: int, loop: bool) -> None:
    """Run the demo, and print it to standard output.

    Args:
        frames: The number of frames, divided among the scenes.
        loop: Repeat the scenes until interrupted.
    Raises:
        RunError: The broker or the worker failed, or a snapshot got no estimate.
    """
    console = Console(markup=False, highlight=False, emoji=False)
    console.width = min(console.width, MAX_WIDTH)
    meters = read_meters(METERS, read_network(NETWORK))
    simulator = Simulator(meters)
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
        self._print(
            f"A simulated IEEE 14-bus grid sends {RATE:g} frames a second through Kafka to a "
            "worker, which estimates each three times: with lavstream's defaults, with no lookback "
            "at the frame before, and by plain LAV. Every reading has a full sigma of noise. "
            "Results are read from the output topics."
        )
        self._print("")
        self._print(f"Page     http://{self.pipeline.http}/")
        self._print(f"Broker   {self.pipeline.cluster.broker}")
        self._print(f"Metrics  http://{self.pipeline.http}/metrics")

    def play_scenes(self, frames: int) -> None:
        each, extra = divmod(frames, len(SCENES))
        for place, scene in enumerate(SCENES[:frames]):
            self._heading(f"{place + 1}/{len(SCENES)}  {scene.title}")
            for line in scene.narrate(self._stream(scene, each + (place < extra))):
                self._print(line)

    def summarise(self) -> None:
        if not self.frames:
            return
        counts, topics = self.pipeline.outputs.counts, self.pipeline.cluster.topics
        self._heading("Summary")
        self._print(f"{count(self.frames, 'frame')} went in, each as three snapshots.")
        self._print(
            f"{counts[topics.estimates]} estimates, {counts[topics.flags]} flags, "
            f"{counts[topics.leverage]} leverage reports, {counts[topics.rejected]} rejected."
        )
        self._print(f"The median solve took {1000 * median(self.solve_seconds):.1f} ms.")
        self._print("")
        self._print("To watch the operator's page for longer: lavstream demo --loop")
        self._print("Next, on your own grid: lavstream leverage NETWORK METERS")

    def _stream(self, scene: Scene, frames: int) -> list[FrameResult]:
        results = []
        steps = (self.simulator.step(open=scene.open, errors=scene.errors) for _ in range(frames))
        with self.console.status("Waiting for the worker") as status:
            for frame in in_real_time(steps, RATE):
                results.append(result := self.pipeline.send(frame))
                self.frames += 1
                self.solve_seconds.append(result.by_grid[GUARDED].estimate.solve_seconds)
                quality = result.by_grid[GUARDED].estimate.quality
                verdict = f"{quality}, bus error {result.error(GUARDED):.4f} pu"
                status.update(f"Frame {len(results)} of {frames}: {verdict}")
        return results

    def _heading(self, title: str) -> None:
        self.console.print()
        self.console.print(title, style="bold")

    def _print(self, line: Line) -> None:
        self.console.print(Padding(line, (0, 0, 0, 5), expand=False) if line else "")
