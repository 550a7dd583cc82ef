"""A folder's lock."""

import fcntl
import os
import threading

import pytest
from support import (
    tiny,
)

from npss_mpi import InputError, run
from npss_mpi.io import lock


def test_a_lock_that_nfs_keeps_for_a_dead_client_is_replaced(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "HEARTBEAT", 0.02)
    with open(tmp_path / ".lock", "w") as kept:
        print("dead-node 4242", file=kept, flush=True)
        fcntl.flock(kept, fcntl.LOCK_EX)
        assert run(tiny(run__until="parent"), tmp_path).status == "converged"


def test_a_dying_job_is_waited_for_and_a_frozen_one_is_not_robbed(tmp_path, monkeypatch):
    with open(tmp_path / ".lock", "w") as dying:
        fcntl.flock(dying, fcntl.LOCK_EX)
        with monkeypatch.context() as patch:
            patch.setattr(lock, "HEARTBEAT", 0.02)
            with pytest.raises(InputError, match="in use"):
                lock.Lock(tmp_path)
        threading.Timer(0.3, dying.close).start()
        held = lock.Lock(tmp_path)
    assert (tmp_path / ".lock").read_text().split()[1] == str(os.getpid())
    held.release()
