"""Running gmsh in a child process.

Gmsh has one global session, installs signal handlers, and can crash or exit at a script's word. A
child keeps all that from the caller, and keeps the caller's options out of the mesh.
"""

import importlib.util
import json
import math
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from l1dolfinx.meshing.gmsh_scripts import Scripts
from l1dolfinx.meshing.msh.formats import MshFile, parse_msh
from l1dolfinx.meshing.msh.sections import decode
from l1dolfinx.runtime.machine import available_memory

_INSTALL = (
    "install it with `pip install gmsh` (conda: `conda install -c conda-forge python-gmsh`), and "
    "the system libraries that it needs with `sudo apt-get install libglu1-mesa libgl1 "
    "libxcursor1 libxft2 libxinerama1 libgomp1`"
)

# Gmsh only warns of these, though they leave a hole or a fold in the mesh.
_FATAL = re.compile(r"no elements|remain invalid", re.IGNORECASE)
_READING = re.compile(r"Info *: Reading '(.*)'\.\.\.")
# Somewhat below the peak that meshing was measured to take, so that nothing which fits is refused.
_BYTES_PER_CELL = 500


def most_cells() -> float:
    """How many cells a new mesh can have at most, in this node's free memory."""
    return min(available_memory() / _BYTES_PER_CELL, 1e9)


def mesh_script(script: Path | str, size: float | None, notes: list[str]) -> MshFile:
    """Mesh the geometry that a gmsh script describes, in its highest dimension.

    Args:
        script: A .geo file, or the text of one whose size the caller has checked.
        size: The edge length to aim for, or None to leave it to the script.
        notes: Gets a line for each thing that the user should be warned of.
    """
    if "gmsh" not in sys.modules and importlib.util.find_spec("gmsh") is None:
        raise ImportError(f"meshing needs gmsh, which is missing; {_INSTALL}")
    with tempfile.TemporaryDirectory(prefix="l1dolfinx-") as name:
        folder = Path(name).resolve()
        target = folder / "geometry.msh"
        most = most_cells()
        if isinstance(script, str):
            (folder / "geometry.geo").write_text(script)
            script, most = folder / "geometry.geo", math.inf
        scripts = Scripts(script, folder / "mirror")
        request = {"target": str(target), "size": size, "most_cells": most}
        while (result := _run(scripts, request)) is None:
            target.unlink(missing_ok=True)
        status, output = result

        if failures := _lines("Import", output):
            raise ImportError(
                f"meshing needs gmsh, which fails to load ({failures[0]}); {_INSTALL}"
            )
        warnings = _lines("Warning", output)
        if errors := _lines("Error", output) + [line for line in warnings if _FATAL.search(line)]:
            raise ValueError(f"gmsh could not mesh it: {errors[0]}")
        if status != 0 or not target.exists():
            raise ValueError(
                f"gmsh ended with status {status} before it had saved a mesh; remove any Exit "
                "command, and check the geometry and the memory that this size needs. "
                f"{output[-300:]}".strip()
            )
        if warnings:
            notes.append(f"gmsh warns: {warnings[0]}")
        return parse_msh(target.read_bytes())


def _run(scripts: Scripts, request: dict) -> tuple[int, str] | None:
    """Gmsh's status and messages, or None if it came upon a script that needs repair."""
    request = request | {
        "source": str(scripts.prepare()),
        "parent": os.getpid(),
        "import_path": [str(entry) for entry in sys.path],
    }
    # A gmsh that was built with MPI must not take itself for a rank of the caller's job.
    launcher = ("PMI_", "PMIX_", "OMPI_", "HYDRA_")
    environment = {key: value for key, value in os.environ.items() if not key.startswith(launcher)}
    with subprocess.Popen(
        [sys.executable, str(Path(__file__).with_name("gmsh_worker.py")), json.dumps(request)],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        env=environment,
    ) as child:
        try:
            messages = []
            for line in map(decode, child.stdout or ()):
                if (reading := _READING.match(line)) and scripts.notice(reading[1]):
                    return None
                if not line.startswith("Info"):
                    messages.append(line)
            return child.wait(), scripts.original_names("".join(messages))
        finally:
            child.kill()


def _lines(level: str, output: str) -> list[str]:
    return re.findall(rf"^{level} *: *(.*\S)", output, re.MULTILINE)
