import json
from dataclasses import asdict

import numpy as np
import pytest

from detectors.alarms.episodes import EpisodeMachine, episodes


def naive_episodes(stretches, gap):
    joined = []
    for start, stop in stretches:
        if joined and start - joined[-1][1] <= gap:
            joined[-1][1] = max(joined[-1][1], stop)
        else:
            joined.append([start, stop])
    return joined


@pytest.mark.parametrize("gap", [0, 1, 7])
@pytest.mark.parametrize("share", [0.0, 0.1, 0.6, 1.0])
def test_alarms_are_joined_as_by_a_loop(gap, share):
    alarms = np.random.default_rng(gap).random(500) < share
    rows = [(row, row + 1) for row in np.flatnonzero(alarms)]
    assert np.transpose(episodes(alarms, gap)).tolist() == naive_episodes(rows, gap)


@pytest.mark.parametrize("batches", [1, 7, 150])
def test_overlapping_stretches_give_the_same_episodes_across_checkpoints(batches):
    random = np.random.default_rng(batches)
    starts = np.sort(random.integers(0, 2000, 100))
    stretches = np.array([starts, starts + random.integers(1, 40, 100)])
    machine, ended = EpisodeMachine(3), []
    for batch in np.array_split(stretches, batches, axis=1):
        ended += np.transpose(machine.extend(*batch)).tolist()
        machine = EpisodeMachine(**json.loads(json.dumps(asdict(machine))))
    assert [*ended, machine.current] == naive_episodes(stretches.T.tolist(), 3)
