"""How much memory is free."""

from npss_mpi.parallel import memory


def test_a_control_groups_memory_in_use_is_not_free(tmp_path, monkeypatch):
    files = {"max": 10**9, "current": 9 * 10**8, "stat": "inactive_file 50000000"}
    for name, text in files.items():
        (tmp_path / f"memory.{name}").write_text(f"{text}\n")
    (tmp_path / "cgroup").write_text("0::/job/step\n")
    monkeypatch.setattr(memory, "GROUPS", tmp_path)
    monkeypatch.setattr(memory, "MEMBERSHIP", tmp_path / "cgroup")
    assert memory.available_memory() == 1.5e8
