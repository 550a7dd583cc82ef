"""What the program does before any command."""

from types import SimpleNamespace

from npss_mpi.cli import main


def test_an_old_glibc_is_asked_for_as_much_reuse_as_it_allows(monkeypatch):
    taken = {}

    def mallopt(parameter, size):
        return (parameter != main.M_MMAP_THRESHOLD or size <= 1 << 25) and taken.setdefault(
            parameter, size
        )

    monkeypatch.setattr(main.ctypes, "CDLL", lambda _: SimpleNamespace(mallopt=mallopt))
    main.reuse_memory()
    assert (taken[main.M_MMAP_THRESHOLD], main.M_TRIM_THRESHOLD in taken) == (1 << 25, True)
