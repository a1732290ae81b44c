"""Several workers on GPUs, as far as mocks and ranks on the CPU can show."""

import atexit
import os
import subprocess
import sys
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from typer.testing import CliRunner

from dsrf import workers
from dsrf.devices import pick_device
from dsrf.errors import InputError
from dsrf.interrupts import Interrupted
from dsrf_cli import terminal
from dsrf_cli.main import app


@pytest.fixture
def as_worker(monkeypatch):
    """Makes this process one of those that torchrun starts on a machine with so many GPUs."""

    def become(rank, of, gpus=0, mps=False):
        for name, value in {"RANK": rank, "LOCAL_RANK": rank, "WORLD_SIZE": of, "LOCAL_WORLD_SIZE": of}.items():
            monkeypatch.setenv(name, str(value))
        monkeypatch.setattr(torch.cuda, "is_available", lambda: gpus > 0)
        monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)
        monkeypatch.setattr(torch.backends.mps, "is_available", lambda: mps)

    return become


def test_each_worker_gets_its_own_gpu_and_may_not_take_another_s(as_worker):
    as_worker(1, of=2, gpus=4)
    assert pick_device("auto") == pick_device("cuda:1") == torch.device("cuda:1")
    with pytest.raises(InputError, match="CUDA_VISIBLE_DEVICES"):
        pick_device("cuda:0")
    as_worker(0, of=1, gpus=4)
    assert pick_device("cuda:3") == torch.device("cuda:3")


def test_a_worker_that_is_shown_only_its_own_gpu_may_name_it(as_worker, monkeypatch):
    as_worker(1, of=2, gpus=1)
    monkeypatch.delenv("LOCAL_WORLD_SIZE")
    assert pick_device("cuda:0") == torch.device("cuda:0")


def test_the_leader_too_sees_that_there_are_too_few_gpus(as_worker):
    as_worker(0, of=4, gpus=2)
    with pytest.raises(InputError, match=r"no cuda:3.*--nproc-per-node"):
        pick_device()


def test_several_workers_on_a_mac_use_the_cpu_and_say_so(as_worker, messages):
    as_worker(0, of=1, mps=True)
    assert pick_device().type == "mps"
    as_worker(0, of=2, mps=True)
    assert pick_device().type == "cpu"
    assert "use the CPU" in messages[0]
    with pytest.raises(InputError, match="--device cpu"):
        pick_device("mps")


@pytest.mark.parametrize("leader_fails_too", [False, True])
def test_a_mistake_is_reported_by_a_higher_rank_unless_the_leader_fails_too(as_worker, monkeypatch, leader_fails_too):
    as_worker(1, of=2, gpus=2)
    monkeypatch.setattr(terminal.time, "sleep", mock.Mock(side_effect=Interrupted if leader_fails_too else None))
    result = CliRunner().invoke(app, ["info", "--device", "cuda:0"])
    assert result.exit_code == 2
    assert ("Error on worker 1: Each worker needs" in result.stderr) != leader_fails_too


def test_a_rank_on_a_gpu_does_not_wait_for_its_peers_at_exit(as_worker, monkeypatch):
    as_worker(1, of=2, gpus=2)
    distributed, at_exit = mock.Mock(**{"is_initialized.side_effect": [False, True]}), mock.Mock()
    monkeypatch.setattr(workers, "dist", distributed)
    monkeypatch.setattr(atexit, "register", at_exit)
    monkeypatch.setattr(torch.cuda, "set_device", mock.Mock())
    monkeypatch.setattr(workers.importlib, "import_module", mock.Mock())
    workers.join(torch.device("cuda:1"))
    leave, *arguments = at_exit.call_args.args
    leave(*arguments)
    assert distributed.mock_calls[-2:] == [mock.call.group.WORLD.abort(), mock.call.destroy_process_group()]


TWO_RANKS = """
import datetime, sys, time
import torch.distributed as dist
from dsrf import workers
from dsrf.errors import DsrfError

rank = int(sys.argv[1])
# Like NCCL's, this group takes CUDA tensors only.
dist.init_process_group("cuda:gloo", f"file://{sys.argv[2]}", rank=rank, world_size=2)
dist.barrier(dist.new_group(backend="gloo"))
workers._PATIENCE = datetime.timedelta(seconds=2)
print(workers.total(rank + 1), workers.gather(rank))
print(workers.on_leader(lambda: time.sleep(3) or "long work"))
try:
    workers.gather(rank) if rank else time.sleep(3)
except DsrfError as error:
    print("lost contact" in str(error))
dist.group.WORLD.abort()
dist.destroy_process_group()
"""


@pytest.mark.skipif(not dist.is_available(), reason="PyTorch was built without torch.distributed")
def test_a_caller_s_gpu_only_group_serves_and_only_a_silent_leader_is_given_up(tmp_path):
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    command = [sys.executable, "-c", TWO_RANKS]
    ranks = [
        subprocess.Popen([*command, rank, tmp_path / "store"], env=environment, stdout=subprocess.PIPE, text=True)
        for rank in "01"
    ]
    try:
        printed = [rank.communicate(timeout=120)[0].splitlines()[-3:] for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()
    assert printed[0][-2:] == ["[3.0] [0, 1]", "long work"]
    assert printed[1] == ["[3.0] [0, 1]", "long work", "True"]
    assert [rank.returncode for rank in ranks] == [0, 0]
