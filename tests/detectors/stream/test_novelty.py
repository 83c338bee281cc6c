import numpy as np
import pytest

import hornwatch as hw
from anomaly_protocols.data.times import find_period
from tests.support import gaussian


def cycle(count=4000):
    return np.sin(2 * np.pi * np.arange(count) / 100) + 0.03 * gaussian(count, 1)[:, 0]


def alarms(values, **options):
    return np.flatnonzero(hw.stream("novelty", **options).update_many(values).is_anomaly[1000:]) + 1000


@pytest.mark.parametrize(
    "change",
    [lambda x: x + 3, lambda x: x + gaussian(len(x), 1, seed=1)[:, 0], lambda x: -x, lambda x: 0 * x + 1],
    ids=["level", "variance", "phase", "stuck"],
)
def test_an_incident_alarms_at_its_start_and_not_throughout(change):
    values = cycle()
    values[3020:3200] = change(values[3020:3200])
    found = alarms(values)
    assert 3020 <= found[0] <= 3050
    assert len(found) <= 4


def test_quiet_steps_of_zero_keep_every_alarm():
    values = cycle()
    values[3000:3200] += 3
    assert len(alarms(values, quiet_steps=0)) > 5 * len(alarms(values))


def test_a_spike_that_keeps_coming_is_no_longer_news():
    values = cycle(6000)
    values[1500::500] += 4
    assert alarms(values).tolist() == [1500]


def test_the_period_is_found_in_a_cycle_and_not_in_noise():
    assert hw.learn(cycle(), "novelty").period == 100
    assert [find_period(gaussian(2000, 1, seed)[:, 0], 600, 0.1) for seed in range(10)] == [0] * 10
