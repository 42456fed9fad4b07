"""Unfit files and arguments are refused by name, on every rank."""

import warnings

import numpy as np
import pytest
from mesh_samples import FORMATS, GROUPS, HALVES, SQUARE, TRIANGLES, export, msh2, write

from l1dolfinx.meshing.mesh_arrays import mesh_arrays
from l1dolfinx.meshing.meshes import read_mesh
from l1dolfinx.meshing.msh.formats import parse_msh

# NumPy before 2.3 warns of a word that is no number, where later versions raise.
pytestmark = pytest.mark.filterwarnings("ignore:string or file could not:DeprecationWarning")

GOOD = msh2(SQUARE, TRIANGLES)
COARSE = HALVES + GROUPS + "Mesh.MeshSizeMax = 5; Mesh.MeshSizeMin = 5;"
BAD_FILES = {
    "is empty": "",
    "not a gmsh mesh": "solid cube\n",
    "version 4.0": GOOD.replace("2.2 0", "4 0"),
    r"no \$EndElements": GOOD[:-20],
    r"no \$Elements section": GOOD[: GOOD.index("$Elements")],
    r"\$Nodes does not hold": GOOD.replace("$Nodes\n4", "$Nodes\n99999999999"),
    r"\$Elements does not hold": GOOD.replace("$Elements\n2", "$Elements\n3"),
    "'0,5' where a number belongs": GOOD.replace("4 0 1 0", "4 0 1 0,5"),
    "uses node 9": msh2(SQUARE, [(2, 1, 1, 2, 9)]),
    "same number": msh2(SQUARE, TRIANGLES[:1], tags=[1, 2, 3, 3]),
    "no cells": msh2(SQUARE, [(15, 1, 1)]),
    "not finite": msh2([*SQUARE[:3], (0, np.nan, 0)], TRIANGLES),
    "quadrilateral at .* is degenerate": msh2(SQUARE, [(3, 1, 1, 2, 3, 3)]),
    r"triangle at \(1, 1, 0\) is degenerate": msh2([*SQUARE[:3], (2, 2, 0)], TRIANGLES),
    "more than two cells": msh2([*SQUARE, (0, 0, 1)], [*TRIANGLES, (2, 1, 1, 3, 5)]),
    "type 999": msh2(SQUARE, [(999, 1, 1, 2, 3)]),
    "5-node pyramid": msh2([*SQUARE, (0, 0, 1)], [(7, 1, 1, 2, 3, 4, 5)]),
    "8-node quadrilateral .* serendipity": msh2(SQUARE * 2, [(16, 1, *range(1, 9))]),
    "mixes 2-node interval and 3-node": msh2(SQUARE, [(1, 1, 1, 2), (8, 1, 2, 4, 3)]),
    "32 bits": msh2(SQUARE, [(2, 2**31, 1, 2, 3)]),
}


@pytest.mark.parametrize("message", BAD_FILES)
def test_bad_file(comm, folder, message):
    with pytest.raises(ValueError, match=rf"bad\.msh.*{message}"):
        read_mesh(write(comm, folder / "bad.msh", BAD_FILES[message]), comm)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"gdim": 2}, ValueError, "would flatten it, as z ranges from 0 to 1"),
        ({"gdim": 1}, ValueError, "below the dimension 2"),
        ({"gdim": 4}, ValueError, "1, 2 or 3"),
        ({"gdim": 2.5}, TypeError, "integer"),
        ({"size": 0.1}, ValueError, "meshed already"),
        ({"size": np.nan}, ValueError, "positive and finite"),
        ({"comm": 0.1}, TypeError, "MPI communicator"),
    ],
)
def test_bad_argument(comm, folder, options, error, message):
    path = write(comm, folder / "a.msh", msh2([(x, y, y) for x, y, _ in SQUARE], TRIANGLES))
    with pytest.raises(error, match=message):
        read_mesh(path, **({"comm": comm} | options))


def test_bad_path(comm, folder):
    with pytest.raises(FileNotFoundError, match=r"absent\.msh"):
        read_mesh(folder / "absent.msh", comm)
    with pytest.raises(IsADirectoryError, match=folder.name):
        read_mesh(folder, comm)
    with pytest.raises(ValueError, match=r"'\.xdmf', not \.msh or \.geo"):
        read_mesh(write(comm, folder / "a.xdmf", "<Xdmf/>"), comm)
    with pytest.raises(TypeError, match="path must be"):
        read_mesh(None, comm)


@pytest.mark.parametrize(("version", "binary"), FORMATS)
def test_every_truncation_is_refused(comm, folder, version, binary):
    data = export(comm, folder, COARSE, version, binary).read_bytes().rstrip()
    for end in range(len(data)):
        with pytest.raises(ValueError, match=r"truncated|not a gmsh mesh"):
            parse_msh(data[:end])


@pytest.mark.parametrize(("version", "binary"), FORMATS)
def test_random_damage_is_refused_or_leaves_every_cell(comm, folder, version, binary):
    data = export(comm, folder, COARSE, version, binary).read_bytes()
    elements = sum(len(block.nodes) for block in parse_msh(data).blocks)
    rng = np.random.default_rng(1)
    refused = 0
    for _ in range(300):
        start = int(rng.integers(len(data)))
        damaged = data[:start] + rng.bytes(rng.integers(2)) + data[start + rng.integers(1, 3) :]
        try:
            file = parse_msh(damaged)
            with np.errstate(all="ignore"):
                mesh_arrays(file, None, [])
        except ValueError:
            refused += 1
        else:
            assert sum(len(block.nodes) for block in file.blocks) == elements
    assert refused > 150


def test_a_msh_file_is_never_run(comm, folder):
    trace = folder / "trace.txt"
    script = f'Printf("ran") > "{trace}";\n{HALVES}'
    with pytest.raises(ValueError, match="not a gmsh mesh"):
        read_mesh(write(comm, folder / "script.msh", script), comm)
    # Gmsh itself runs an options file that lies beside a mesh.
    write(comm, folder / "a.msh.opt", script)
    read_mesh(write(comm, folder / "a.msh", GOOD + script), comm)
    assert not trace.exists()


def test_a_warning_that_is_an_error_on_one_rank_raises_on_all(comm, folder):
    path = export(comm, folder, HALVES + "Recombine Surface{2};")
    with warnings.catch_warnings(), pytest.raises(UserWarning, match="split"):
        warnings.simplefilter("error" if comm.rank == comm.size - 1 else "ignore")
        read_mesh(path, comm)
