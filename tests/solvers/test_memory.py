from pathlib import Path

import pytest

from pyro_vbinv.solvers import budget

V1, V2 = "/sys/fs/cgroup/memory", "/sys/fs/cgroup"
UNLIMITED = 9223372036854771712


@pytest.mark.parametrize(
    "own, limits",
    [
        (None, {f"{V2}/memory.max": 2**28}),
        (None, {f"{V1}/memory.limit_in_bytes": 2**28}),
        (
            "0::/a/b",
            {f"{V2}/a/b/memory.max": "max", f"{V2}/a/memory.max": 2**28, f"{V2}/memory.max": 2**29},
        ),
        (
            "5:cpu:/x\n4:memory:/a/b:c",
            {f"{V1}/a/b:c/memory.limit_in_bytes": 2**28, f"{V1}/memory.limit_in_bytes": UNLIMITED},
        ),
        ("4:memory:/seen/from/outside", {f"{V1}/memory.limit_in_bytes": 2**28}),
    ],
)
def test_the_budget_is_within_the_tightest_control_group(own, limits, monkeypatch):
    files = {**limits, "/proc/self/cgroup": own}

    def read_text(path):
        if files.get(path.as_posix()) is None:
            raise FileNotFoundError(path)
        return f"{files[path.as_posix()]}\n"

    with monkeypatch.context() as patch:
        patch.setattr(Path, "read_text", read_text)
        found = budget.__wrapped__()
    assert found == 0.7 * 2**28
