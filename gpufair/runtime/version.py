"""Which gpufair this is. Two checkouts can share a version number and give different results, so the source decides."""

import hashlib
from contextlib import suppress
from functools import cache
from pathlib import Path

PACKAGES = ("gpufair", "cpu_fallback")
ROOT = Path(__file__).parents[2]


def source_digest() -> str:
    """Of the code on disk, wherever it is installed and whatever its line ends."""
    digest = hashlib.sha256()
    paths = [path for package in PACKAGES for path in (ROOT / package).rglob("[!.]*") if path.suffix in (".py", ".cu")]
    for name in sorted(path.relative_to(ROOT).as_posix() for path in paths):
        if "/." not in name:  # editors' copies
            digest.update(b"\0".join([name.encode(), (ROOT / name).read_bytes().replace(b"\r\n", b"\n"), b""]))
    return digest.hexdigest()[:12]


@cache
def running_source() -> str:
    """The digest when this process first asked. An upgrade changes the files, but not what has been imported."""
    return source_digest()


def version_number() -> str:
    from importlib import metadata

    with suppress(metadata.PackageNotFoundError):
        return metadata.version("gpufair")
    return "(not installed)"
