"""Prepare the Python environment that a `make` target needs, then run a command in it.

With a DOLFINx at hand, the environment is an overlay: a virtual environment that sees the
packages of the active one and holds only what that lacks. Without, it is standalone: the DOLFINx
wheel and everything else at the versions in requirements.txt.

This file runs before anything is installed: standard library only, and Python 3.8 or later.
"""

from __future__ import annotations

import argparse
import fcntl
import hashlib
import json
import os
import platform
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from typing import NoReturn

ROOT = Path(__file__).resolve().parent.parent
PINS = ROOT / ".ci" / "requirements.txt"
STANDALONE = ROOT / ".venv"
OVERLAY = ROOT / ".venv-overlay"
# Marks a folder as made by this script, which may therefore empty it.
RECORD = "l1dolfinx-environment.json"

DOLFINX_WHEEL = "dolfinx-solver-real"
RUNTIME = ["numpy", "scipy", "threadpoolctl", "tqdm", "gmsh", "matplotlib", "pymittagleffler"]
PACKAGES = {
    "demo": RUNTIME,
    "test": [*RUNTIME, "mpmath", "pytest", "pytest-timeout", "pytest-xdist", "safetensors"],
    "lint": [*RUNTIME, "mypy", "ruff"],
    "benchmark": [*RUNTIME, "pycaputo"],
}
MODULES = {DOLFINX_WHEEL: "dolfinx", "pytest-timeout": "pytest_timeout", "pytest-xdist": "xdist"}
# What these two report changes between releases, so an overlay takes the pinned ones too.
ALWAYS_PINNED = ["mypy", "ruff"]
# DOLFINx is compiled against these: an overlay must not shadow them with other versions.
HELD = ["numpy", "scipy", "mpi4py", "petsc4py", "cffi"]

GMSH_LIBRARIES = {
    "apt-get": "libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libgomp1",
    "dnf": "mesa-libGLU mesa-libGL libXcursor libXft libXinerama libgomp",
}

# MPICH's waiting ranks otherwise spin, and starve the working ones when ranks outnumber cores.
SLEEP_WHILE_WAITING = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "64",
}

DESCRIBE_PYTHON = """
import importlib.metadata, importlib.util, json, os, site, sys, sysconfig

def version(name):
    try:
        return importlib.metadata.version(name)
    except importlib.metadata.PackageNotFoundError:
        return None

def origin(name):
    return getattr(importlib.util.find_spec(name), "origin", None)

modules, packages = json.loads(sys.argv[1])
sites = [site.getusersitepackages()] * bool(site.ENABLE_USER_SITE) + site.getsitepackages()
print(json.dumps({
    "executable": sys.executable,
    "prefix": sys.prefix,
    "version": sys.version_info[:2],
    "free_threaded": bool(sysconfig.get_config_var("Py_GIL_DISABLED")),
    "sites": [path for path in sites if os.path.isdir(path)],
    "purelib": sysconfig.get_path("purelib"),
    "include": sysconfig.get_path("include"),
    "compiler": sysconfig.get_config_var("CC"),
    "modules": {name: origin(name) for name in modules},
    "packages": {name: version(name) for name in packages},
}))
"""

DESCRIBE_MPI = """
from mpi4py import MPI
import dolfinx, petsc4py.PETSc
print(MPI.get_vendor()[0])
"""

COUNT_RANKS = """
from mpi4py import MPI
if MPI.COMM_WORLD.allreduce(1) == 2:
    print("two ranks")
"""


def say(message: str) -> None:
    print(f"set-up: {message}", file=sys.stderr, flush=True)


def fail(message: str) -> NoReturn:
    sys.exit(f"set-up failed: {message}")


def run(command: list, *, timeout: float | None = None, **options) -> subprocess.CompletedProcess:
    """Like `subprocess.run`, but a missing program or a time-out is a failed result."""
    command = [str(word) for word in command]
    try:
        process = subprocess.Popen(command, text=True, **options)
    except OSError as error:
        return subprocess.CompletedProcess(command, 127, str(error))
    try:
        output, _ = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        # SIGTERM first: mpiexec passes it on to its ranks, which SIGKILL would leave running.
        process.terminate()
        try:
            process.wait(10)
        except subprocess.TimeoutExpired:
            process.kill()
        return subprocess.CompletedProcess(command, 124, f"no result after {timeout:g} s")
    return subprocess.CompletedProcess(command, process.returncode, output)


def attempt(*command, **options) -> subprocess.CompletedProcess:
    """Run a check quietly, keeping what it prints for the error message."""
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    return run(list(command), timeout=120, **pipes, **options)


def describe(python: str | Path, packages: list[str] | None = None) -> dict | None:
    """What an interpreter is and what it can import, or None if it does not run."""
    packages = packages or []
    modules = ["dolfinx", "petsc4py", "pip", *(MODULES.get(name, name) for name in packages)]
    result = attempt(python, "-c", DESCRIBE_PYTHON, json.dumps([modules, [*HELD, *packages]]))
    lines = [line for line in result.stdout.splitlines() if line.startswith('{"executable"')]
    return json.loads(lines[0]) if lines else None


# System packages


def require(what: str, check, packages: dict[str, str]) -> None:
    """Make `check()` succeed by installing system packages as root, or name the command."""
    result = check()
    if result.returncode == 0:
        return
    manager = next((name for name in packages if shutil.which(name)), None)
    if manager is None:
        fail(f"{result.stdout.strip()}\nInstall {what} (on Debian: {packages['apt-get']}).")
    install = [manager, "install", "-y", *packages[manager].split()]
    if os.geteuid() == 0:
        say(f"installing {what}: {shlex.join(install)}")
        if manager == "apt-get":
            run(["apt-get", "update", "-q"])
            install += ["-q", "--no-install-recommends"]
        run(install, env={**os.environ, "DEBIAN_FRONTEND": "noninteractive"})
        result = check()
        if result.returncode == 0:
            return
    fail(f"{result.stdout.strip()}\nInstall {what}, then try again:\n  sudo {shlex.join(install)}")


def require_compiler(python: dict) -> None:
    compiler = shlex.split(os.environ.get("CC") or python["compiler"] or "cc")
    check = [*compiler, "-E", "-o", os.devnull, "-x", "c", os.devnull]
    require(
        "a C compiler, which DOLFINx needs for forms",
        lambda: attempt(*check, "-include", "math.h"),
        {"apt-get": "gcc libc6-dev", "dnf": "gcc"},
    )
    name = "python{}.{}".format(*python["version"])
    require(
        "Python's headers, which DOLFINx needs for forms",
        lambda: attempt(*check, "-I", python["include"], "-include", "Python.h"),
        {"apt-get": f"lib{name}-dev", "dnf": f"{name}-devel"},
    )


# Choosing the interpreter


def read_record(folder: Path) -> dict:
    try:
        return json.loads((folder / RECORD).read_text())
    except (OSError, ValueError):
        return {}


def write_record(folder: Path, record: dict) -> None:
    (folder / RECORD).write_text(json.dumps(record, indent=1))


def active_dolfinx() -> dict | None:
    """The user's own interpreter that can import DOLFINx, if there is one."""
    chosen = os.environ.get("PYTHON")
    names = [chosen] if chosen else ["python3", "python"]
    if not chosen and not (STANDALONE / RECORD).exists():
        names.append(str(STANDALONE / "bin" / "python"))
    for name in names:
        python = describe(name)
        if python is None and chosen:
            fail(f"PYTHON={chosen} does not run; give the path of a Python 3.10 or later")
        if python and Path(python["prefix"]).resolve() in (STANDALONE, OVERLAY):
            # An activated environment of our own stands for whatever it was made from.
            folder = Path(python["prefix"])
            if (folder / RECORD).exists():
                python = describe(read_record(folder).get("base", {}).get("executable", ""))
        if python and python["modules"]["dolfinx"]:
            if python["version"] < [3, 10]:
                fail(
                    f"the DOLFINx of {python['executable']} is on a Python older than 3.10; "
                    "activate a newer one, or add STANDALONE=1 to the make command"
                )
            return python
    return None


def python_for_wheel(folder: Path) -> dict:
    """An interpreter that can run the DOLFINx wheel."""
    library, release = platform.libc_ver()
    glibc = [int(part) for part in release.split(".")[:2]] if library == "glibc" else []
    if sys.platform != "linux" or platform.machine() != "x86_64" or glibc < [2, 34]:
        fail(
            "no DOLFINx is active, and its wheel needs Linux on x86-64 with glibc 2.34 or later, "
            f"but this is {platform.platform()}. Install and activate DOLFINx first, for example:\n"
            "  conda create -n fenicsx -c conda-forge fenics-dolfinx mpich python-gmsh\n"
            "  conda activate fenicsx"
        )
    versions = ["3.13", "3.12", "3.14"]
    names = [read_record(folder).get("base", {}).get("executable", ""), "python3"]
    names += [f"python{version}" for version in versions]
    # pyenv's shims run only the selected version, so look where it keeps the others.
    pyenv = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv") / "versions"
    uv = Path.home() / ".local/share/uv/python"
    for version in versions:
        names += sorted(pyenv.glob(f"{version}*/bin/python3"))
        names += sorted(uv.glob(f"cpython-{version}*/bin/python3"))
    chosen = os.environ.get("PYTHON")
    for name in [chosen] if chosen else names:
        python = describe(name)
        if python and Path(python["prefix"]).resolve() == folder:
            python = describe(Path(python["executable"]).resolve())
        if python and python["version"] >= [3, 12] and not python["free_threaded"]:
            return python
    fail(
        "no DOLFINx is active, and its wheel needs Python 3.12 or later (not free-threaded), "
        + (f"which PYTHON={chosen} is not. " if chosen else "but none was found. ")
        + "Activate a FEniCSx environment, or get a newer Python (`pyenv install 3.13` or "
        "`uv python install 3.13`), or name one with `make PYTHON=/path/to/python3.13 ...`."
    )


# Building the environment


def create(folder: Path, base: dict, overlay: bool) -> None:
    """Make an empty virtual environment, in place of whatever an earlier run left."""
    if folder.is_dir() and any(folder.iterdir()) and not (folder / RECORD).exists():
        fail(f"{folder} was not made by this set-up, so it is left alone; rename or remove it")
    say(f"making {folder} {'over the DOLFINx of' if overlay else 'with'} {base['executable']}")
    folder.mkdir(parents=True, exist_ok=True)
    write_record(folder, {"base": base})
    for path in folder.iterdir():
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        elif path.name != RECORD:
            path.unlink()

    python = folder / "bin" / "python"
    # The interpreter behind a link, because `base` may be a virtual environment that goes away.
    result = attempt(Path(base["executable"]).resolve(), "-m", "venv", "--without-pip", folder)
    empty = describe(python)
    if empty is None:
        fail(f"{result.stdout.strip()}\nCould not make {folder}; check that it can be written.")
    lines = [str(ROOT)]
    if overlay:
        # --system-site-packages would skip the packages of a virtual environment, and those are
        # where the FEniCSx image keeps most of them.
        lines += [f"import site; site.addsitedir({path!a})" for path in base["sites"]]
        # mpi4py's wheel looks for MPI under the running interpreter's prefix, now the overlay.
        libraries = Path(base["prefix"]) / "lib"
        if any(libraries.glob("libmpi.*")):
            lines.append(f"import os; os.environ.setdefault('MPI4PY_LIBMPI', {str(libraries)!a})")
    elif other := empty["modules"]["dolfinx"] or empty["modules"]["petsc4py"]:
        fail(f"PYTHONPATH brings in {other}, which clashes with the DOLFINx wheel; unset it")
    (Path(empty["purelib"]) / "l1dolfinx.pth").write_text("\n".join(lines) + "\n")

    if not (overlay and base["modules"]["pip"]):
        name = "python{}.{}".format(*base["version"])
        require(
            "Python's venv support",
            lambda: attempt(python, "-m", "ensurepip", "--default-pip"),
            {"apt-get": f"{name}-venv", "dnf": "python3-pip"},
        )


def pinned_versions() -> dict[str, str]:
    return dict(line.split("==") for line in PINS.read_text().splitlines() if "==" in line)


def missing_packages(python: dict, packages: list[str]) -> list[str]:
    pins = pinned_versions()
    return [
        name
        for name in packages
        if not python["modules"][MODULES.get(name, name)]
        or (name in ALWAYS_PINNED and python["packages"][name] != pins[name])
    ]


def install(folder: Path, packages: list[str], base: dict, overlay: bool) -> None:
    say(f"installing {', '.join(packages)}")
    constraints = PINS
    advice = "Check the network and the free disk space, then try again."
    if overlay:
        if "pymittagleffler" in packages and (base["packages"]["numpy"] or "").startswith("1."):
            fail(
                f"pymittagleffler needs NumPy 2, but the active DOLFINx uses NumPy "
                f"{base['packages']['numpy']}. Activate an environment with NumPy 2, or add "
                "STANDALONE=1 to the make command to get a separate DOLFINx in .venv."
            )
        held = {**base["packages"], **{name: pinned_versions()[name] for name in ALWAYS_PINNED}}
        constraints = folder / "constraints.txt"
        constraints.write_text("".join(f"{name}=={held[name]}\n" for name in held if held[name]))
        advice += " If versions conflict, add STANDALONE=1 to get a separate DOLFINx in .venv."
    pip = [folder / "bin" / "python", "-m", "pip", "install", "--disable-pip-version-check"]
    # A `user = true` in the user's pip configuration would send the packages outside `folder`.
    if run([*pip, "--quiet", "--no-user", "-c", constraints, *packages]).returncode:
        fail(f"pip could not install {', '.join(packages)} (see above). {advice}")


# MPI


def variables(folder: Path) -> dict[str, str]:
    """The process environment for commands; whatever the user has set wins."""
    defaults = {
        "OMP_NUM_THREADS": "1",
        "OPENBLAS_NUM_THREADS": "1",
        "MKL_NUM_THREADS": "1",
        # The targets run on one machine, where probing network cards is slow or fails.
        "UCX_TLS": "self,sm",
        "OMPI_MCA_pml": "ob1",
        "OMPI_MCA_btl": "self,vader",
        # Open MPI 4, then 5: allow more ranks than cores, and do not pin two jobs to one core.
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "OMPI_MCA_hwloc_base_binding_policy": "none",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        "PRTE_MCA_hwloc_default_binding_policy": "none",
    }
    if os.geteuid() == 0:
        defaults.update(OMPI_ALLOW_RUN_AS_ROOT="1", OMPI_ALLOW_RUN_AS_ROOT_CONFIRM="1")
    path = os.pathsep.join([str(folder / "bin"), os.environ.get("PATH", os.defpath)])
    return {**defaults, **os.environ, "PATH": path}


def find_launcher(folder: Path, base: dict, overlay: bool) -> str:
    """The mpiexec that belongs to mpi4py. Another MPI's starts n unrelated serial runs."""
    python, env = folder / "bin" / "python", variables(folder)
    result = attempt(python, "-c", DESCRIBE_MPI, env=env)
    if result.returncode:
        advice = "repair it, or add STANDALONE=1" if overlay else f"remove {folder} and try again"
        fail(f"{result.stdout.strip()}\nDOLFINx is installed but does not load; {advice}.")
    if not overlay:
        candidates = [str(folder / "bin" / "mpiexec")]
    elif os.environ.get("MPIEXEC"):
        candidates = [shutil.which(os.environ["MPIEXEC"]) or os.environ["MPIEXEC"]]
    else:
        flavour = "openmpi" if "Open MPI" in result.stdout else "mpich"
        places = [Path(base["prefix"]) / "bin", *map(Path, os.get_exec_path())]
        candidates = [
            str(place.absolute() / name)
            for place in places
            for name in (f"mpiexec.{flavour}", "mpiexec")
            if place.resolve() != folder / "bin" and (place / name).is_file()
        ]
    reports = []
    for launcher in dict.fromkeys(candidates):
        trial = attempt(launcher, "-n", "2", python, "-c", COUNT_RANKS, env=env)
        if trial.returncode == 0 and "two ranks" in trial.stdout:
            return launcher
        reports.append(f"{launcher}: {trial.stdout.strip() or 'its ranks did not meet'}\n")
    fail(
        f"{''.join(reports)}No mpiexec starts two ranks of mpi4py's MPI "
        f"({result.stdout.strip().splitlines()[-1]}). Install that MPI's launcher (on Debian: "
        "`sudo apt-get install openmpi-bin`, or mpich), or name it with MPIEXEC=/path/to/mpiexec."
    )


def expose_launcher(folder: Path, launcher: str) -> None:
    # Scripts rather than links: launchers find their helpers from the name they were called by.
    for name in ("mpiexec", "mpirun"):
        script = folder / "bin" / name
        script.write_text(f'#!/bin/sh\nexec {shlex.quote(launcher)} "$@"\n')
        script.chmod(0o755)


def prepare(target: str, folder: Path | None) -> Path:
    """Bring the environment up to date for `target`, and return its folder."""
    base = None if os.environ.get("STANDALONE", "") not in ("", "0") else active_dolfinx()
    overlay = base is not None
    folder = (folder or (OVERLAY if overlay else STANDALONE)).resolve()
    base = base or python_for_wheel(folder)
    packages = PACKAGES[target] if overlay else [DOLFINX_WHEEL, *PACKAGES[target]]
    if target != "lint":
        require_compiler(base)

    # A change in any of these calls for a new environment.
    interpreter = str(Path(base["executable"]).resolve())
    recipe = hashlib.sha256(PINS.read_bytes() + Path(__file__).read_bytes()).hexdigest()
    key = [str(ROOT), str(folder), interpreter, recipe]
    if overlay:
        key += [base["sites"], base["modules"], base["packages"]]
    record = read_record(folder)
    python = folder / "bin" / "python"
    current = describe(python, packages) if record.get("key") == key else None
    if current is None:
        create(folder, base, overlay)
        record = {"base": base, "key": key}
        current = describe(python, packages)
    if missing := missing_packages(current, packages):
        # Without its key, the next run starts afresh rather than trust a half-done install.
        write_record(folder, {"base": base})
        install(folder, missing, base, overlay)
    write_record(folder, record)
    if target == "lint":
        return folder

    require("gmsh's libraries", lambda: attempt(python, "-c", "import gmsh"), GMSH_LIBRARIES)
    wanted = os.environ.get("MPIEXEC", "")
    if not Path(record.get("launcher", "")).is_file() or record.get("wanted") != wanted:
        record.update(launcher=find_launcher(folder, base, overlay), wanted=wanted)
        if overlay:
            expose_launcher(folder, record["launcher"])
        write_record(folder, record)
    return folder


def form_cache_for_tests(folder: Path) -> dict[str, str]:
    """Variables that give the tests a form cache that several processes can share safely."""
    cache, config = folder / "test-cache", folder / "test-config"
    # FFCx waits for a C file that has no .cached beside it, even if its compiler was killed.
    for source in cache.glob("fenics/*.c"):
        if not source.with_suffix(".c.cached").exists():
            source.unlink()
    # By default a worker waits only 10 s for a form that the other worker is compiling.
    (config / "dolfinx").mkdir(parents=True, exist_ok=True)
    (config / "dolfinx" / "dolfinx_jit_options.json").write_text('{"timeout": 90}')
    return {"XDG_CACHE_HOME": str(cache), "XDG_CONFIG_HOME": str(config)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--folder", type=Path, help="where the environment goes")
    parser.add_argument("--timeout", type=float, help="seconds after which the command is ended")
    parser.add_argument("target", choices=PACKAGES)
    parser.add_argument("command", nargs=argparse.REMAINDER)
    arguments = parser.parse_args()

    with open(__file__) as lock:
        # Under `make -j` the targets share one environment. Some cluster file systems cannot lock.
        try:
            fcntl.flock(lock, fcntl.LOCK_EX)
        except OSError as error:
            say(f"cannot lock ({error}); run one make target at a time")
        folder = prepare(arguments.target, arguments.folder)
    if not arguments.command:
        return
    env = variables(folder)
    if arguments.target != "benchmark":
        env = {**SLEEP_WHILE_WAITING, **env}
    if arguments.target == "test":
        env.update(form_cache_for_tests(folder))
    if arguments.timeout is None:
        os.execvpe(arguments.command[0], arguments.command, env)
    result = run(arguments.command, timeout=arguments.timeout, env=env)
    if result.stdout:
        sys.exit(f"`{shlex.join(arguments.command)}` was ended: {result.stdout}")
    sys.exit(result.returncode)


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
