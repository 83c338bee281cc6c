import numpy as np

from detectors.alarms.weights import JUDGE
from detectors.incidents.channels import Series
from detectors.incidents.search import Search
from detectors.seasonal.detector import Seasonal
from detectors.seasonal.holidays import HolidayList


def test_the_finders_work_on_arrays_and_leave_the_forecast_as_it_was():
    values = np.random.default_rng(0).normal(100, 2, (1000, 1))
    values[300], values[600:640] = 160, values[600]
    search = Search(
        Series(values, np.arange(1000), 999, None),
        Seasonal().settings(["v"] * values.shape[1], False, None, HolidayList(), JUDGE),
    )
    events = [(event.start, event.end, event.spans[0].kind) for event in search.events(1.0)]
    assert events == [(300, 300, "spike"), (600, 639, "stuck")]
    (channel,) = search.expectations
    state = channel._state.tobytes()
    channel.surprises(repeat_rate=0.5)
    assert channel._state.tobytes() == state
