"""What only real processes can show: SIGKILL, and ranks that talk over gloo."""

import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch

import dsrf

BIN = Path(sys.executable).parent
ENVIRONMENT = {
    **os.environ,
    "OMP_NUM_THREADS": "1",
    "CUDA_VISIBLE_DEVICES": "",
    "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
}


def start(*arguments, **variables):
    return subprocess.Popen(
        [BIN / "dsrf", *map(str, arguments)], env=ENVIRONMENT | variables, stderr=subprocess.PIPE, text=True
    )


def torchrun(*arguments, program=BIN / "dsrf", ranks=2):
    launcher = [BIN / "torchrun", "--standalone", "--local-addr", "127.0.0.1", f"--nproc-per-node={ranks}"]
    done = subprocess.run(
        [*launcher, "--no-python", "--", program, *map(str, arguments)],
        env=ENVIRONMENT,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def wait_for(folder, pattern, process):
    while not any(folder.glob(pattern)):
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.005)


def test_a_run_that_is_killed_in_each_stage_ends_the_same_bit_for_bit(tiny, tmp_path, read_pairs):
    settings = {"train.iters": 150, "reflow.iters": 150, "pairs.count": 1600, "compare": "none"}
    flags = [f"--set={key}={value}" for key, value in {**settings, "resources.save_seconds": 0.02}.items()]
    killed, calm = dsrf.Run(tmp_path / "killed", "cpu"), dsrf.Run(tmp_path / "calm", "cpu")
    for work in ("training/base/checkpoint-*", "pairs/reflow-1/pairs-*", "training/reflow-1/checkpoint-*"):
        with start("run", tiny, "--run", killed.folder, *flags) as process:
            wait_for(killed.folder, work, process)
            process.kill()
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        for run in (killed, calm):
            dsrf.train(run, tiny, settings)
            dsrf.reflow(run, dsrf.generate_pairs(run, "base"))
    finally:
        torch.set_num_threads(threads)
    assert killed.model_path("reflow-1").read_bytes() == calm.model_path("reflow-1").read_bytes()
    np.testing.assert_equal(read_pairs(killed.pairs_path("reflow-1")), read_pairs(calm.pairs_path("reflow-1")))


def test_two_ranks_make_the_coupling_that_one_makes(trained, tmp_path, read_pairs):
    printed = torchrun("gen-pairs", "--run", trained.folder, "--count", 100)
    alone = dsrf.generate_pairs(trained, settings={"pairs.count": 100}, out=tmp_path / "alone")
    np.testing.assert_equal(read_pairs(trained.pairs_path("reflow-1")), read_pairs(alone))
    assert printed.count("Pairs:") == 1


def test_two_ranks_go_on_from_one_and_train_the_model_that_one_trains(tiny, tmp_path):
    uneven = {"train.batch_size": 33}
    alone = dsrf.train(dsrf.Run(tmp_path / "alone", "cpu"), tiny, uneven)
    shared = dsrf.train(dsrf.Run(tmp_path / "shared", "cpu"), tiny, {**uneven, "train.iters": 5})
    torchrun("train", "--run", tmp_path / "shared", "--iters", 30, "--set", "resources.micro_batch=8")
    torch.testing.assert_close(dsrf.load_model(shared).state_dict(), dsrf.load_model(alone).state_dict())


def test_two_ranks_refine_the_model_that_one_refines(trained):
    settings = {"refine.iters": 5, "refine.batch_size": 33, "refine.adversarial": 1, "refine.optimizer": "adam"}
    alone = dsrf.refine(trained, "base", settings, "alone")
    torchrun("refine", "--run", trained.folder, *(f"--set={key}={value}" for key, value in settings.items()))
    torch.testing.assert_close(trained.load("refined").state_dict(), trained.load(alone).state_dict())


@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_with_uneven_work_get_through_every_stage(ranks, tmp_path):
    printed = torchrun(
        Path(__file__).parents[1] / "devices" / "on_ranks.py", tmp_path, program=sys.executable, ranks=ranks
    )
    assert printed.count("passed") == ranks


@pytest.mark.skipif(sys.platform != "linux", reason="Threads are listed through /proc.")
def test_the_groups_threads_end_before_python_does(tiny, tmp_path):
    script = f"""
import atexit, os, pathlib
def count_threads():
    count = sum("gloo" in name.read_text() for name in pathlib.Path("/proc/self/task").glob("*/comm"))
    os.write(1, b"%d " % count)  # In one write, or the ranks' digits can run together.
atexit.register(count_threads)  # The first to be registered runs last.
import dsrf
dsrf.train(dsrf.Run({str(tmp_path)!r}, "cpu"), {str(tiny)!r})
count_threads()
"""
    counts = sorted(map(int, torchrun("-c", script, program=sys.executable).split()))
    assert [count > 0 for count in counts] == [False, False, True, True]


def test_a_dead_rank_ends_the_job_with_an_error(tiny, tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        group = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free.getsockname()[1]), "WORLD_SIZE": "2"}
    arguments = ["train", tiny, "--run", tmp_path, "--iters", 10**7, "--set", "resources.save_seconds=0.1"]
    leader, other = (start(*arguments, RANK=rank, **group) for rank in "01")
    try:
        wait_for(tmp_path, "training/base/checkpoint-*", leader)
        other.send_signal(signal.SIGKILL)
        _, said = leader.communicate(timeout=60)
    finally:
        leader.kill()
        other.kill()
    assert leader.returncode == 1
    assert "lost contact with another worker" in said
    assert "Traceback" not in said
