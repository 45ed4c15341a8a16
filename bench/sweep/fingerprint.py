"""A solver's fingerprint: digests of its code, and of the files that it reads. No code is run."""

import ast
import glob
import hashlib
from collections.abc import Iterable, Iterator
from importlib.util import find_spec
from pathlib import Path

from robustz.helpers.errors import InputError
from robustz.plugins.registry import Address

_CODE_SUFFIXES = (".py", ".so", ".pyd")


def code_digest(address: Address) -> str:
    content = hashlib.sha256(address.attribute.encode())
    if address.is_file:
        sources = plugin_sources(Path(address.location))
        # The main file counts by its content alone, so that renaming it redoes nothing.
        content.update(sources.pop(Path(address.location).name))
    elif address.is_program:
        sources = {}  # its files count among its dependencies
    else:
        content.update(address.location.encode())
        sources = dict(_package_sources(address.location))
    for name, source in sorted(sources.items()):
        content.update(name.encode() + hashlib.sha256(source).digest())
    return content.hexdigest()[:20]


def plugin_sources(path: Path) -> dict[str, bytes]:
    """A plug-in file and the modules beside it that it imports, by relative path."""
    sources: dict[str, bytes] = {}
    waiting = [path]
    seen: set[str] = set()
    while waiting:
        file = waiting.pop()
        name = file.relative_to(path.parent).as_posix()
        if name not in sources:
            sources[name] = file.read_bytes()
            for module in set(_imported_by(sources[name])) - seen:
                seen.add(module)
                # A folder that only shares a module's name, such as a clone, may be huge.
                depth = "**/" if (path.parent / module / "__init__.py").is_file() else ""
                waiting += [
                    *path.parent.glob(f"{module}.py"),
                    *path.parent.glob(f"{module}/{depth}*.py"),
                ]
    return sources


def _imported_by(source: bytes) -> Iterator[str]:
    try:
        nodes = list(ast.walk(ast.parse(source)))
    except (SyntaxError, ValueError):
        return  # importing it will report this properly
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            yield node.module.partition(".")[0]


def _package_sources(module: str) -> Iterator[tuple[str, bytes]]:
    top = module.partition(".")[0]
    # In a checkout, the built-in solvers' folder does not lie inside the package's.
    for package in (top, "robustz.solvers") if top == "robustz" else (top,):
        spec = find_spec(package)
        if spec and spec.origin and not spec.submodule_search_locations:
            yield package, Path(spec.origin).read_bytes()
        for root in map(Path, (spec and spec.submodule_search_locations) or []):
            for file in root.rglob("*"):
                if file.suffix in _CODE_SUFFIXES:
                    name = ".".join([package, *file.relative_to(root).parts])
                    if not name.startswith(("robustz.datasets.", "robustz.configs.")):
                        yield name, file.read_bytes()


def expand(patterns: Iterable[str], *folders: Path) -> list[Path]:
    """Each pattern's files, from the first folder that has any. A folder stands for all within."""
    files: list[Path] = []
    for pattern in patterns:
        found = next(filter(None, (_matches(pattern, folder) for folder in folders)), None)
        if not found:
            raise InputError(f"it depends on {pattern!r}, which does not exist")
        files += found
    return files


def files_digest(files: Iterable[Path]) -> str:
    """Of their names and contents, wherever they lie; empty for no files."""
    parts = []
    for file in files:
        with file.open("rb") as content:
            parts.append(f"{file.name}:{hashlib.file_digest(content, 'sha256').hexdigest()}")
    joined = "\n".join(parts).encode(errors="replace")
    return hashlib.sha256(joined).hexdigest()[:20] if parts else ""


def _matches(pattern: str, folder: Path) -> list[Path]:
    plain = folder.absolute() / Path(pattern).expanduser()
    names = glob.iglob(str(Path(pattern).expanduser()), root_dir=folder, recursive=True)  # noqa: PTH207
    paths = [plain] if plain.exists() else [folder.absolute() / name for name in names]
    within = (file for path in paths for file in (path.rglob("*") if path.is_dir() else [path]))
    return sorted(file for file in within if file.is_file() and "__pycache__" not in file.parts)
