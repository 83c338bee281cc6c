"""Offsets as Java, and so Spark, spells them."""

import datetime as dt

import pytest

import hornwatch as hw
from anomaly_protocols.data.times.zones import check_zone, tzinfo_of


@pytest.mark.parametrize(
    ("name", "hours"),
    [
        ("GMT+8", 8),
        ("GMT+08:00", 8),
        ("utc-3", -3),
        ("UT+5:30", 5.5),
        ("-7", -7),
        ("+053000", 5.5),
        ("Etc/GMT+8", -8),
    ],
)
def test_an_offset_is_ahead_of_utc_except_in_the_zone_databases_own_names(name, hours):
    assert tzinfo_of(check_zone(name)).utcoffset(dt.datetime(2026, 1, 1)) == dt.timedelta(hours=hours)


@pytest.mark.parametrize("name", ["GMT +8", "GMT8", "GMT+25", "GMT+530", "GMT+8h"])
def test_no_hint_has_the_opposite_sign(name):
    with pytest.raises(hw.HornwatchError, match="is unknown") as raised:
        check_zone(name)
    assert "Etc/GMT+" not in str(raised.value)
