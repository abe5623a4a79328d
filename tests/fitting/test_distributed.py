import os
import re
import socket
import subprocess
import sys

import pytest
import torch

import pyro_vbinv as vb
from tests import helpers as h
from tests.fitting import worker


def launch(folder, scenario, module=worker):
    """Two ranks on loopback, with the environment that torchrun would give them."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "WORLD_SIZE": "2"}
    shared["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    command = [sys.executable, "-m", module.__name__, str(folder), scenario]
    ranks = [
        subprocess.Popen(
            command, env={**os.environ, **shared, "RANK": rank}, stderr=subprocess.PIPE, text=True
        )
        for rank in "01"
    ]
    try:
        return [(rank.communicate(timeout=300)[1], rank.returncode) for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()


@pytest.mark.slow
def test_two_processes_equal_one(tmp_path, long):
    outcome = launch(tmp_path, "all" if long else "some")
    assert [code for _, code in outcome] == [0, 0], outcome
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1))
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    for case in worker.CASES if long else worker.SOME:
        cavi, args = worker.fit(*case)
        alone, tolerance = cavi.run(*args), 1e-7 if case[1] == "dense" else 1e-2
        assert first[case]["elbo"] == pytest.approx(alone.elbo, rel=tolerance), case
        for name in ("beta", "s"):
            h.assert_near(first[case][name][0], alone.mean(name), tolerance)
            h.assert_near(first[case][name][1], alone.std(name), tolerance)
        loaded = vb.Posterior.load(tmp_path / f"{'-'.join(case)}.npz")
        assert loaded.std("beta").equal(first[case]["beta"][1])
        h.assert_near(loaded["beta"].covariance_matrix, alone["beta"].covariance_matrix, tolerance)
    expected = [
        "Error.*'u' has one value",
        "Error.*'u'.*differ in shape",
        "Warning.*'u'",
        "Warning.*'small'",
    ]
    for rank in (0, 1):
        lines = (tmp_path / f"{rank}.txt").read_text().splitlines()
        assert all(re.search(*pair) for pair in zip(expected, lines, strict=True)), lines


@pytest.mark.slow
def test_a_dead_rank_is_an_error_on_the_other(tmp_path):
    (message, code), (_, dead) = launch(tmp_path, "death")
    assert dead == 3 and code != 0 and "ConnectionError: Rank 0 lost contact" in message


@pytest.mark.slow
def test_bad_data_on_one_rank_stop_both(tmp_path):
    (first, _), (second, _) = launch(tmp_path, "bad data")
    assert "Ranks [1] refused their data" in first and "NaN or infinity" in second
