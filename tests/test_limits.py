"""Input past a limit gets a quick refusal, from every entry point."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

REFUSAL = re.compile("InputError: .*(at most|at least|needs|limit|over|must be|deadline|not a netCDF|not a saved)")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits")
def test_huge_requests_are_refused_for_their_size_under_a_cap_on_memory_and_time(tmp_path):
    script = Path(__file__).with_name("past_the_limits.py")
    done = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-300:] + done.stderr[-1000:]
    calls = re.findall("CALL (.*)\n(?:.*\n)*?DONE (.*)", done.stdout)
    assert len(calls) == done.stdout.count("CALL") > 100
    for call, report in calls:
        outcome, _, megabytes = json.loads(report)
        assert REFUSAL.match(outcome), call
        assert megabytes < 500, call
