"""Hold every CuPy, cuDF and cuSpatial call of the GPU back end against the real libraries. No GPU is needed.

Calls are gathered twice: from the source text, which finds those on any path, and from a run of the GPU tests over the
stand-ins, which also finds methods. Each is bound to the installed library's signature. cuSpatial cannot be imported
without a device, so its signatures are read from a checkout of its source.

    python tools/check_gpu_calls.py [--without-cudf] [--cuspatial-source CHECKOUT]
"""

import argparse
import ast
import inspect
import os
import pkgutil
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
PREFIXES = {"cupy": "cupy", "xp": "cupy", "sparse": "cupyx.scipy.sparse", "cudf": "cudf", "cuspatial": "cuspatial"}

Call = tuple[str, int | None, tuple[str, ...]]  # name, positional arguments (None after a *), keywords


def written_calls() -> Iterator[Call]:
    for path in sorted(ROOT.glob("gpufair/**/*.py")):
        roots = PREFIXES if path.is_relative_to(ROOT / "gpufair/gpu") else ("xp",)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Call) and re.fullmatch(r"\w+(\.\w+)+", name := ast.unparse(node.func)):
                root, rest = name.split(".", 1)
                if root in roots:
                    starred = any(isinstance(argument, ast.Starred) for argument in node.args)
                    keywords = tuple(keyword.arg for keyword in node.keywords if keyword.arg)
                    yield f"{PREFIXES[root]}.{rest}", None if starred else len(node.args), keywords


def received_calls() -> set[Call]:
    import pytest

    sys.path.insert(0, str(ROOT))
    from tests.gpu.standins.machine import Machine

    tests = [str(ROOT / "tests/gpu" / f"test_{name}.py") for name in ("cells", "product", "scanning")]
    chosen = "top_cells or scorer or hardly or joint or retries or stays or cpus_bits"
    if pytest.main(["-q", "-k", chosen, "-m", "not gpu", "-p", "no:cacheprovider", *tests]) != 0:
        raise SystemExit("The tests over the stand-ins failed.")
    return Machine.call_shapes


def parse_signature(header: str) -> inspect.Signature:
    """From the text between a function's parentheses. Only names, kinds and the presence of defaults are kept."""
    parameters: Any = ast.parse(f"def function({header}): pass").body[0]
    arguments = parameters.args
    for argument in ast.walk(arguments):
        if isinstance(argument, ast.arg):
            argument.annotation = None
    arguments.defaults = [ast.Constant(None) for _ in arguments.defaults]
    arguments.kw_defaults = [default and ast.Constant(None) for default in arguments.kw_defaults]
    return inspect.signature(eval(f"lambda {ast.unparse(arguments)}: None"))


def installed_signature(name: str) -> inspect.Signature:
    target = pkgutil.resolve_name(name)
    if type(target).__name__ == "ufunc":
        return parse_signature(", ".join(f"x{number}" for number in range(target.nin)) + ", /, out=None, dtype=None")
    compiled_constructor = name.endswith(".__init__") and not inspect.isfunction(target)
    if compiled_constructor:
        target = pkgutil.resolve_name(name.removesuffix(".__init__"))
    try:
        signature = inspect.signature(target)
    except ValueError:
        # Cython puts the signature at the top of the docstring, with C types before the names.
        header = re.match(r"\s*[\w.]+\((.*?)\)( ->.*)?$", target.__doc__, re.MULTILINE)
        if header is None:
            raise
        signature = parse_signature(re.sub(r"(^|, )(?:[\w.]+ )+(?=\w)", r"\1", header[1].replace("\\", "")))
    if compiled_constructor:
        self = inspect.Parameter("self", inspect.Parameter.POSITIONAL_ONLY)
        return signature.replace(parameters=[self, *signature.parameters.values()])
    return signature


def source_signature(name: str, checkout: Path) -> inspect.Signature:
    package = checkout / "python/cuspatial/cuspatial"
    exported, *method = name.split(".")[1:]
    imports = ast.walk(ast.parse((package / "__init__.py").read_text()))
    if not any(isinstance(node, ast.alias) and node.name == exported for node in imports):
        raise AttributeError(f"cuspatial exports no {exported}")
    nodes = [node for path in package.glob("core/**/*.py") for node in ast.parse(path.read_text()).body]
    (found,) = (node for node in nodes if getattr(node, "name", None) == exported)
    definition: Any = found
    if method:
        (definition,) = (node for node in definition.body if getattr(node, "name", None) == method[0])
        del definition.args.args[0]  # cls
    return parse_signature(ast.unparse(definition.args))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--without-cudf", action="store_true", help="check CuPy alone")
    parser.add_argument("--cuspatial-source", type=Path, help="a checkout of rapidsai/cuspatial at v25.04.00")
    arguments = parser.parse_args()
    calls = {*written_calls(), *received_calls()}
    os.environ["RAPIDS_NO_INITIALIZE"] = "1"
    warnings.simplefilter("ignore")  # about the absent driver

    faults = 0
    for library in ("cupy", "cudf", "cuspatial"):
        theirs = sorted((call for call in calls if call[0].startswith(library)), key=str)
        if (library == "cudf" and arguments.without_cudf) or (
            library == "cuspatial" and not arguments.cuspatial_source
        ):
            print(f"{library}: NOT CHECKED ({len(theirs)} forms of call); see --help")
            continue
        version = "source" if library == "cuspatial" else pkgutil.resolve_name(library).__version__
        for name, positional, keywords in theirs:
            try:
                if library == "cuspatial":
                    signature = source_signature(name, arguments.cuspatial_source)
                else:
                    signature = installed_signature(name)
                bind = signature.bind_partial if positional is None else signature.bind
                bind(*[None] * (positional or 0), **dict.fromkeys(keywords))
            except (AttributeError, SyntaxError, TypeError, ValueError) as error:
                faults += 1
                print(f"WRONG {name} with {positional} arguments and {list(keywords)}: {error}")
        print(f"{library} {version}: checked {len(theirs)} forms of call")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
