import datetime as dt
import zoneinfo

import numpy as np
import pytest

from hppjax.market.calendar import calendar_of_dates


@pytest.mark.parametrize("step_minutes", [15, 60])
@pytest.mark.parametrize(
    "zone",
    # The last three change their clocks at or next to midnight.
    [
        "UTC",
        "Europe/London",
        "America/New_York",
        "America/Havana",
        "America/Santiago",
        "Asia/Beirut",
    ],
)
def test_a_year_agrees_with_the_clock_at_every_step(zone, step_minutes):
    calendar = calendar_of_dates(dt.date(2024, 1, 1), dt.date(2024, 12, 31), zone, step_minutes)
    assert calendar.hours == 8784
    step, local = dt.timedelta(minutes=step_minutes), zoneinfo.ZoneInfo(zone)
    times = [(calendar.start + i * step).astimezone(local) for i in range(calendar.steps)]
    day = np.array([time.timetuple().tm_yday - 1 for time in times])
    clock = np.array([(time.hour * 60 + time.minute) // step_minutes for time in times])
    np.testing.assert_array_equal(np.nonzero(calendar.is_real)[0], day)
    np.testing.assert_array_equal(calendar.clock_step[calendar.is_real], clock)

    first_at = {}
    for position, key in enumerate(zip(day.tolist(), clock.tolist(), strict=True)):
        first_at.setdefault(key, position)
    for key, position in np.ndenumerate(calendar.position_by_clock):
        if key in first_at:
            assert position == first_at[key]
        else:
            assert clock[position] == (key[1] - 60 // step_minutes) % (1440 // step_minutes)
