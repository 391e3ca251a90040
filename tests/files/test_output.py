"""An output file appears whole or not at all."""

import errno
import os
import signal
import stat

import pytest

from jaxpoly._files.write.atomic import atomic_output

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files and signals")


def write(path, then=lambda: None):
    with atomic_output(path) as file:
        file.write(b"new")
        then()


@pytest.mark.parametrize(
    ("number", "error"), [(signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, SystemExit)]
)
def test_interrupt_leaves_the_old_file_alone(save, tmp_path, number, error):
    path = save("old")
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(error):
            write(path, then=lambda: signal.raise_signal(number))
    finally:
        signal.signal(signal.SIGINT, previous)
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


@posix_only
def test_permissions_are_the_usual_ones_or_the_old_files(save, tmp_path):
    ordinary = save("old")
    write(tmp_path / "new")
    assert (tmp_path / "new").stat().st_mode == ordinary.stat().st_mode
    ordinary.chmod(0o640)
    write(ordinary)
    assert stat.S_IMODE(ordinary.stat().st_mode) == 0o640


@posix_only
def test_link_stays_a_link(save, tmp_path):
    target, link = save("old"), tmp_path / "link"
    link.symlink_to(target)
    write(link)
    assert link.is_symlink()
    assert target.read_text() == "new"


@posix_only
def test_pipe_is_written_into(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    reader = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    write(tmp_path / "pipe")
    assert os.read(reader, 10) == b"new"
    os.close(reader)


@posix_only
def test_redirected_stdout_keeps_what_it_holds(capfd):
    os.write(1, b"old ")
    write("/dev/stdout")
    assert capfd.readouterr().out == "old new"


def test_errors_name_the_destination(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent.out\.csv"):
        write(tmp_path / "absent" / "out.csv")


def test_a_failed_write_names_the_destination(tmp_path):
    def outgrow():
        raise OSError(errno.EFBIG, os.strerror(errno.EFBIG))

    with pytest.raises(OSError, match=r"too large.*out\.csv"):
        write(tmp_path / "out.csv", then=outgrow)
