"""A replay finds a marker in the same time, however many others its history has."""

import asyncio
import cProfile

from stepmeter.core import patches
from stepmeter.workflows.versions import has_marker, marker_of


async def test_ten_times_the_markers_take_ten_times_the_calls_to_look_through():
    run, name = asyncio.get_running_loop(), patches.HISTORY_MARKERS.name

    def calls(failures):
        """Plays the SDK, which adds each marker to the run's set as the replay reaches it."""
        setattr(run, name, {"stepmeter-lent-payer-7"})
        with cProfile.Profile() as profile:
            for number in range(failures):
                getattr(run, name).add(f"stepmeter-step-{number}")
                assert has_marker(f"step-{number}")
                assert marker_of("kept-answer") is None
        getattr(run, name).add("stepmeter-kept-answer-12")
        assert marker_of("kept-answer") == "stepmeter-kept-answer-12"
        assert marker_of("lent-payer") == "stepmeter-lent-payer-7"
        return sum(each.callcount for each in profile.getstats())

    assert calls(500) < 11 * calls(50)
    delattr(run, name)
