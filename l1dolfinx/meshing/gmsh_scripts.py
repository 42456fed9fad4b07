"""Repaired copies of gmsh scripts, which find the same files as their originals.

Gmsh reads only unmarked UTF-8, and silently skips part of a last line that has no line break. A
script may compute the names of the files that it uses, so a copy needs all its neighbours: it goes
into a mirror of the file system, in which everything else is a link to the real thing.
"""

import os
import re
from contextlib import suppress
from pathlib import Path

from l1dolfinx.meshing.msh.sections import decode, without_mark

_STRING = r""""[^"]*"|'[^']*'"""
_TOKEN = re.compile(
    rf"""//[^\n]*|/\*.*?\*/|{_STRING}|\b(Include|Merge)\b((?:{_STRING}|[^;"'])*);""", re.DOTALL
)


class Scripts:
    """A script and those that it is known to read.

    Args:
        main: The script that gmsh opens.
        mirror: A folder to be made for the copies, if there are any.
    """

    def __init__(self, main: Path, mirror: Path) -> None:
        self._main, self._mirror = main.parent.resolve() / main.name, mirror
        self._texts: dict[Path, str] = {}
        self._absolute: set[str] = set()
        self._faulty = False
        self._add(self._main)

    def prepare(self) -> Path:
        """Write the copies that are needed, and return the file for gmsh to open."""
        if not self._faulty:
            return self._main
        for path, text in self._texts.items():
            copy = self._make_folder(path.parent) / path.name
            copy.unlink(missing_ok=True)
            copy.write_text(_TOKEN.sub(self._redirect, text), encoding="utf-8")
        return self._mirror / self._main.relative_to("/")

    def notice(self, name: str) -> bool:
        """Note that gmsh reads the file `name`. True if it must start again, on a copy of that."""
        path = Path(os.path.normpath(self.original_names(name)))
        if path.suffix.lower() not in (".geo", ".geo_unrolled") or not path.is_file():
            return False
        escaped = self._faulty and self.original_names(name) == name
        is_new = path not in self._texts or (escaped and name not in self._absolute)
        if escaped:
            self._absolute.add(name)
        return is_new and self._add(path)

    def original_names(self, text: str) -> str:
        """`text`, with the user's paths in place of the mirror's."""
        return text.replace(str(self._mirror), "")

    def _add(self, path: Path) -> bool:
        """Take in a script and those that it names outright. True if any of them needs repair."""
        data = path.read_bytes()
        text = re.sub(r"\r\n?", "\n", decode(without_mark(data))).removesuffix("\n") + "\n"
        self._texts[path] = text
        faulty = text.encode() != data.replace(b"\r\n", b"\n")
        for token in _TOKEN.finditer(text):
            name = (token[2] or "").strip("() \t\n")[1:-1]
            file = Path(os.path.normpath(path.parent / name))
            if name.lower().endswith(".geo") and os.path.isfile(file):
                if os.path.isabs(name):
                    self._absolute.add(name)
                faulty |= file not in self._texts and self._add(file)
        self._faulty |= faulty
        return faulty

    def _redirect(self, token: re.Match[str]) -> str:
        """Lead a statement that names a known script by its absolute path into the mirror."""
        if not token[1]:
            return token[0]
        # The marks make only a whole name match.
        name = f'StrCat("<|", {token[2]}, "|>")'
        for known in sorted(self._absolute):
            name = f'StrReplace({name}, "<|{known}|>", "{self._mirror}{known}")'
        unmarked = f'StrReplace(StrReplace({name}, "<|", ""), "|>", "")'
        return f"{token[1]} {unmarked};" if self._absolute else token[0]

    def _make_folder(self, folder: Path) -> Path:
        """The mirror's `folder`, as a real one, so that nothing is written through a link."""
        is_root = folder == folder.parent
        image = self._mirror if is_root else self._make_folder(folder.parent) / folder.name
        if image.is_symlink():
            image.unlink()
        if not image.exists():
            image.mkdir()
            # One may have the right to pass through a folder, but not to list it.
            with suppress(PermissionError):
                for entry in folder.iterdir():
                    (image / entry.name).symlink_to(entry)
        return image
