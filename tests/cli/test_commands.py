"""The commands that run no search."""

import pytest
from support import npss, python

from npss_mpi import load_case


@pytest.mark.parametrize("command", ["plot", "export", "spectrum"])
def test_a_folder_with_no_run_is_refused(command, tmp_path):
    assert str(tmp_path) in npss(command, tmp_path, status=2).stderr


def test_a_printed_case_is_a_case_file(tmp_path):
    assert len(npss("cases").stdout.splitlines()) == 22
    (tmp_path / "mine.toml").write_text(npss("cases", "lq-hex").stdout)
    assert load_case(tmp_path / "mine.toml") == load_case("lq-hex")


def test_a_dry_run_sizes_a_job_and_writes_nothing(tmp_path):
    done = npss("run", "hex-bcc", "--set=domain.N=1024", "--dry-run", "--ranks", 4096, cwd=tmp_path)
    assert "128 x 32 (pencils)" in done.stdout
    assert "memory per rank" in done.stdout
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("ranks", [1, 2])
def test_doctor(ranks):
    lines = npss("doctor", ranks=ranks).stdout.splitlines()
    verdicts = {line.split()[1]: line.split()[0] for line in lines}
    assert [verdicts[part] for part in ("MPI", "launcher", "FFTW", "transform")] == ["ok"] * 4


def test_importing_and_asking_for_help_load_nothing_heavy():
    script = """if True:
        import contextlib, os, signal, sys
        before = dict(os.environ), signal.getsignal(signal.SIGTERM)
        import npss_mpi
        assert "numpy" not in sys.modules
        from npss_mpi.cli.main import build_parser
        build_parser().format_help()
        assert "numpy" not in sys.modules
        from npss_mpi import *
        assert "mpi4py.MPI" not in sys.modules
        assert before == (dict(os.environ), signal.getsignal(signal.SIGTERM))
        print("light")
    """
    assert python("-c", script).stdout == "light\n"
