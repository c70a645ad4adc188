"""The systemd units."""

import shutil
import subprocess
from pathlib import Path

import pytest

UNIT = Path(__file__).parents[2] / "config" / "fsgate.service"


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
@pytest.mark.parametrize("name", ["fsgate.service", "fsgate-backup.service"])
def test_systemd_rates_it_ok(name):
    command = "systemd-analyze", "security", "--offline=true", "--threshold=25", UNIT.parent / name
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr


def test_it_leaves_serial_lines_and_low_ports_usable():
    lines = UNIT.read_text().splitlines()
    assert {"SupplementaryGroups=dialout", "AmbientCapabilities=CAP_NET_BIND_SERVICE"} <= {*lines}
    shutting_out = "PrivateDevices", "ProtectClock", "Device", "PrivateUsers", "PrivateNetwork"
    assert [line for line in lines if line.startswith(shutting_out)] == []
