"""The main demo, as users run it."""

import os
import pty
import re
import select
import shutil
import time
from xml.etree import ElementTree

import pytest
from launch import ROOT, run, start

DEMO = ROOT / "demos" / "demo_square.py"
SMALL = ("--size", 0.1)


def error_in(output):
    return float(re.search(r"Mittag-Leffler series: (\S+)", output)[1])


@pytest.mark.parametrize("ranks", [pytest.param(1, marks=pytest.mark.long), 2])
def test_it_runs_alone_without_arguments(tmp_path, ranks):
    output = run(shutil.copy(DEMO, tmp_path), ranks=ranks, cwd=tmp_path)
    assert error_in(output) < 3e-5
    assert output.count("method: krylov") == 1
    assert (tmp_path / "results" / "square.png").read_bytes().startswith(b"\x89PNG")
    assert len(list(ElementTree.parse(tmp_path / "results" / "square.xdmf").iter("Time"))) == 11


@pytest.mark.parametrize(
    ("name", "is_square"),
    [("square", True), pytest.param("hexagon", False, marks=pytest.mark.long)],
)
def test_a_mesh_file(tmp_path, name, is_square):
    mesh = ROOT / "meshes" / f"{name}.geo"
    output = run(DEMO, "--mesh", mesh, *SMALL, "--alpha", 0.8, "--output", tmp_path)
    assert error_in(output) < 5e-3 if is_square else "no exact solution" in output


def test_a_requested_error(tmp_path):
    output = run(DEMO, *SMALL, "--rtol", 1e-5, "--output", tmp_path)
    assert error_in(output) < 5e-3
    assert 0 < float(re.search(r"estimated error: (\S+)", output)[1]) < 1e-5


def test_bad_input_gets_one_line(tmp_path):
    with start(DEMO, "--mesh", "missing.msh", ranks=2, cwd=tmp_path) as child:
        errors = child.communicate(timeout=60)[1]
    assert child.returncode != 0
    assert "Traceback" not in errors
    assert re.search(r"error: .*missing\.msh", errors)


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.long)])
def test_sigterm_saves_and_the_run_resumes(tmp_path, ranks):
    flags = (*SMALL, "--steps", 8000, "--method", "stepping", "--checkpoint", "run", "--resume")
    first = tmp_path / "results" / "square.h5"
    with start(DEMO, *flags, ranks=ranks, cwd=tmp_path) as child:
        while not first.exists() and child.poll() is None:
            time.sleep(0.01)
        child.terminate()
        child.communicate(timeout=60)
    written = first.read_bytes()
    output = run(DEMO, *flags, cwd=tmp_path)
    step = int(re.search(r"resumed after step (\d+)", output)[1])
    assert 0 < step < 8000
    assert first.read_bytes() == written
    assert (tmp_path / "results" / f"square_from_{step}.xdmf").exists()
    assert error_in(output) == error_in(run(DEMO, *SMALL, "--steps", 8000, cwd=tmp_path))


@pytest.mark.parametrize("ranks", [pytest.param(1, marks=pytest.mark.long), 2])
def test_a_long_run_at_a_terminal_shows_progress(tmp_path, ranks):
    screen, terminal = pty.openpty()
    flags, shown = (*SMALL, "--steps", 10**6, "--method", "stepping"), b""
    with start(DEMO, *flags, ranks=ranks, cwd=tmp_path, stderr=terminal):
        while b"step/s" not in shown and select.select([screen], [], [], 30)[0]:
            shown += os.read(screen, 1000)
    os.close(screen)
    os.close(terminal)
    assert b"/1000000" in shown
