"""What counts as a jump."""

import numpy as np

from lavgrid import Estimator, Meter, Snapshot, read_network
from lavgrid import estimator as stages
from lavgrid.tracking.innovations import innovations_of


def test_noise_in_a_voltages_angle_is_no_jump_of_a_large_current(monkeypatch):
    seen = []
    monkeypatch.setattr(
        stages, "innovations_of", lambda *given: seen.append(innovations_of(*given)) or seen[-1]
    )
    meters = [Meter("V", "v_phasor", "1", 0.002), Meter("I", "i_phasor", "1", 0.002, "2")]
    estimator = Estimator(read_network("ieee14"), meters)

    def departed(turn, current):
        estimator.estimate(Snapshot({"V": (1.0, float(np.degrees(turn))), "I": (current, 0.0)}))
        return seen[-1].departed.tolist()

    for turn in [0.0] * 60 + [3 * 0.002]:
        assert departed(turn, 4.0) == [False, False]
    assert departed(turn, 4.4) == [False, True]
