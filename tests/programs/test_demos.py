"""The tutorial demos at small size: the quantity that each prints, and the files that it writes."""

import re
from xml.etree import ElementTree

import pytest
from launch import ROOT, run, start

DEMOS = ROOT / "demos"

# Name: the arguments, and for each printed label the interval that its number must lie in.
# An error has a lower bound too, since comparing a solution with itself would give zero.
CASES = {
    "polyhedron": ("--size 0.15 --steps 40", {"relative L2 error": (1e-4, 4e-3)}),
    "history": (
        "--cells 8 --steps 100",
        {"uniform grid": (3e-2, 6e-2), "graded grid": (1e-3, 2e-3)},
    ),
    "space_time": (
        "--cells 256 --steps 40 --beta 1.5 1.8",
        {"beta = 1.5": (2e-3, 3e-3), "beta = 1.8": (3e-4, 6e-4)},
    ),
    "fractional_laplacian": ("--cells 24 --steps 20 --powers 0.3", {"s = 0.3": (3e-3, 5e-3)}),
    "plume": ("--cells 16 --steps 150 --alpha 0.7", {"slope of the tail": (-1.71, -1.69)}),
    "allen_cahn": (
        "--cells 36 --steps 60 --end 5",
        {"largest W(t) - W(0)": (-1e-6, -1e-7), "energy released": (1.02e-4, 1.07e-4)},
    ),
    # The creep law gives 1 - exp(10) erfc(sqrt(10)) = 0.8294.
    "beam": ("--cells 2 --steps 60", {"tip / elastic": (0.826, 0.833), "gap": (1e-3, 5e-3)}),
    "breakthrough": ("--samples 12 --cells 30 --rtol 5e-3", {"from the truth": (0.05, 3)}),
    "diffusivity": (
        "--cells 14 --steps 4 --noise 0.006",
        {"relative L2 error": (0.1, 0.35), "residuals over noise": (0.7, 1.3)},
    ),
    "wave": ("--cells 50 --steps 600", {"relative L2 error": (1e-2, 1.5e-2)}),
    "two_media": (
        "--cells 12 --steps 1",
        {"mass on the left": (1.057832, 1.057836), "largest gap": (1e-9, 1e-5)},
    ),
}
# `make test` runs these, on so many ranks. `make test-long` runs the rest on 1 and on 2.
QUICK = {
    "polyhedron": 2,
    "history": 1,
    "fractional_laplacian": 1,
    "breakthrough": 1,
    "two_media": 1,
}
RUNS = [
    pytest.param(name, ranks, marks=[] if QUICK.get(name) == ranks else pytest.mark.long)
    for name in CASES
    for ranks in (1, 2)
]


def printed(output, label):
    """The number after the colon on the one line that has `label`."""
    (number,) = re.findall(rf"{re.escape(label)}[^:\n]*: ([-+.\de]+)", output)
    return float(number)


@pytest.mark.parametrize(("name", "ranks"), RUNS)
def test_demo(name, ranks, tmp_path):
    arguments, intervals = CASES[name]
    arguments, folder = arguments.split(), tmp_path / "results"
    # One run keeps the default folder, and the other asks for one whose parent is missing.
    if ranks == 2:
        folder = tmp_path / "new" / "folder"
        arguments += ["--output", folder]
    output = run(DEMOS / f"demo_{name}.py", *arguments, ranks=ranks, cwd=tmp_path)

    for label, (low, high) in intervals.items():
        assert low < printed(output, label) < high, output
    picture = (folder / f"{name}.png").read_bytes()
    assert picture.startswith(b"\x89PNG") and len(picture) > 10_000
    if name == "polyhedron":
        assert len(ElementTree.parse(folder / "polyhedron.xdmf").findall(".//Time")) == 11
        assert (folder / "polyhedron.h5").stat().st_size > 0


def test_a_failed_check_ends_in_an_error(tmp_path):
    with start(DEMOS / "demo_wave.py", "--steps", 25, ranks=2, cwd=tmp_path) as process:
        output, errors = process.communicate(timeout=120)
    assert process.returncode != 0
    assert errors.count("check failed") == 1
    assert printed(output, "relative L2 error") > 2e-2
