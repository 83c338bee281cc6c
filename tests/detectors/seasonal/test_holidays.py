"""Countries and regions, against the holidays package itself."""

import holidays
import pytest

from detectors.seasonal.holidays import checked_holidays, holiday_dates
from tests.support import refused

IN_2026 = 1_780_000_000_000_000


@pytest.mark.parametrize(
    ("code", "country", "region"),
    [
        ("de_by", "DE", "BY"),
        ("de-AUGSBURG", "DE", "Augsburg"),
        ("DE-Baden-Württemberg", "DE", "BW"),
        ("BR-São Paulo Capital", "BR", "São Paulo Capital"),
    ],
)
def test_a_region_goes_by_its_code_or_name_in_any_case(code, country, region):
    wanted = holidays.country_holidays(country, subdiv=region, years=range(2026, 2037))
    assert list(holiday_dates(checked_holidays(code), IN_2026, IN_2026).dates) == sorted(map(str, wanted))


def test_a_misspelled_region_gets_a_hint():
    with refused("invalid_option", "'DE-Augsberg'", "did you mean 'Augsburg'"):
        holiday_dates("DE-Augsberg", IN_2026, IN_2026)
