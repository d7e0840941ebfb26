"""A result's folder: which files in it are ours, and how they are written and read back as one."""

import hashlib
import json
import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gpufair.runtime.errors import GpufairError, InputError
from gpufair.runtime.files.atomic import committed_path, replacing_files

FORMAT_VERSION = 1
SUMMARY = "summary.json"
PATTERNS = "patterns.csv"
PEOPLE = "people.parquet"
HOTSPOTS = "hotspots.geojson"
PAGE = "report.html"
VERDICT_FILES = (SUMMARY, PATTERNS)
ALL_FILES = (*VERDICT_FILES, PEOPLE, HOTSPOTS, PAGE)

Summary = dict[str, Any]


def check_writable(folder: str | os.PathLike[str], *, verdict_only: bool = False) -> None:
    """Refuse a folder that cannot take a result, or where one would replace someone else's file. Changes nothing."""
    home = Path(folder)
    _check_place(home)
    _check_names(home, verdict_only, _earlier_checksums(home))


def write_folder(folder: str | os.PathLike[str], summary: Summary, files: Mapping[str, bytes]) -> None:
    """Replace the earlier result, if any, with the summary and the other files."""
    home = Path(folder)
    checksums = {name: _checksum(content) for name, content in files.items()}
    sealed = {**summary, "parameters": {**summary["parameters"], "checksums": checksums}}
    stale: list[str] = []
    _check_place(home)
    try:
        with replacing_files(home, stale) as draft:
            earlier = _earlier_checksums(home)
            _check_names(home, sealed["parameters"]["verdict_only"], earlier)
            # A file that the user has changed since is theirs, and stays if nothing takes its place.
            stale += [name for name in earlier if name not in files and _is_unchanged(home / name, earlier[name])]
            (draft / SUMMARY).write_bytes(json.dumps(sealed, indent=2, allow_nan=False).encode() + b"\n")
            for name, content in files.items():
                (draft / name).write_bytes(content)
    except OSError as error:
        raise GpufairError(f"The result could not be saved in {home}: {error.strerror or error}.") from error


def read_folder(folder: str | os.PathLike[str]) -> tuple[Summary, dict[str, bytes]]:
    """The summary and the other files, each checked against it."""
    home = Path(folder)
    summary = _read_summary(home)
    files = {}
    for name, checksum in summary["parameters"].pop("checksums").items():
        files[name] = _read(home, name)
        if _checksum(files[name]) != checksum:
            raise InputError(
                f"{home / name} does not match {SUMMARY}: it was changed, or is from another run. "
                "Restore it, or run the audit again."
            )
    return summary, files


def _read_summary(home: Path) -> Summary:
    content = _read(home, SUMMARY)
    damaged = InputError(f"{home / SUMMARY} is damaged, or is not gpufair's. Restore it, or run the audit again.")
    try:
        summary = json.loads(content)
        version = summary["format_version"]
        newer = version > FORMAT_VERSION
        whole = not newer and version == FORMAT_VERSION and _is_whole(summary)
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise damaged from error
    if newer:
        raise InputError(
            f"{home} holds a result of format {version}, and this gpufair reads format {FORMAT_VERSION}. "
            "Upgrade gpufair to open it."
        )
    if not whole:
        raise damaged
    return summary


def _is_whole(summary: Summary) -> bool:
    number = (int, float, type(None))
    kinds: dict[str, Any] = {
        **dict.fromkeys(("statistic", "p_value", "critical_value"), number),
        **dict.fromkeys(("people", "significant_patterns"), int),
        **dict.fromkeys(("verdict", "model", "backend", "crs"), str),
        **dict.fromkeys(("null_maxima", "warnings", "notices", "hotspots"), list),
        **dict.fromkeys(("parameters", "dropped", "timings"), dict),
        "strongest": (dict, type(None)),
    }
    parameters = summary["parameters"]
    names = VERDICT_FILES if parameters["verdict_only"] else ALL_FILES
    return (
        all(isinstance(summary[key], kind) for key, kind in kinds.items())
        and {SUMMARY, *parameters["checksums"].keys()} == set(names)
        and summary["verdict"] == ("unfair" if summary["significant_patterns"] else "no_evidence")
    )


def _check_place(home: Path) -> None:
    try:
        nearest = next(path for path in (home, *home.absolute().parents) if os.path.lexists(path))
        if not nearest.is_dir():
            raise InputError(f"The result cannot go in {home}, as {nearest} is not a folder. Choose another folder.")
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(f"The result cannot go in {home}: {error.strerror}. Choose another folder.") from error


def _check_names(home: Path, verdict_only: bool, earlier: Mapping[str, str]) -> None:
    owned = {SUMMARY, *earlier} if earlier else set()
    for name in VERDICT_FILES if verdict_only else ALL_FILES:
        if (home / name).is_dir() or ((home / name).exists() and name not in owned):
            raise InputError(
                f"{home / name} is not part of an earlier result that this gpufair can read, so it will not be "
                "replaced. Move it, or choose another folder."
            )


def _earlier_checksums(home: Path) -> dict[str, str]:
    try:
        return _read_summary(home)["parameters"]["checksums"]
    except InputError:
        return {}


def _is_unchanged(path: Path, checksum: str) -> bool:
    return path.is_file() and _checksum(path.read_bytes()) == checksum


def _read(home: Path, name: str) -> bytes:
    try:
        return committed_path(home, name).read_bytes()
    except OSError as error:
        raise InputError(
            f"{home / name} cannot be read: {error.strerror}. Give the folder in which an audit was saved, "
            "with all of its files."
        ) from error


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
