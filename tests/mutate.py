"""Change a constant or a sign in each method's file, and see whether a test fails.

Run `python -m tests.mutate [--each N] [--seed S] [FILE...]`. It works on a copy of the checkout.
"""

import argparse
import ast
import pathlib
import random
import re
import shutil
import subprocess
import sys
import tempfile

import vrjax

ROOT = pathlib.Path(__file__).parents[1]
FLIPS = {ast.Add: ast.Sub, ast.Sub: ast.Add, ast.Gt: ast.Lt, ast.Lt: ast.Gt}


def sites(tree):
    """The arithmetic inside the methods' own inner functions and step sizes."""
    inner = (ast.FunctionDef, ast.Lambda)
    outer = [node for node in ast.walk(tree) if isinstance(node, inner)]
    nested = [n for top in outer for n in ast.walk(top) if n is not top and isinstance(n, inner)]
    found = {}
    for node in (node for function in nested for node in ast.walk(function)):
        operands = [getattr(node, side, None) for side in ("left", "right")]
        if isinstance(node, ast.BinOp | ast.Compare):
            operator = node.op if isinstance(node, ast.BinOp) else node.ops[0]
            numbers = [n for n in operands if isinstance(n, ast.Constant) and n.value]
            found |= dict.fromkeys([node] * (type(operator) in FLIPS) + numbers)
    return list(found)


def mutate(node):
    if isinstance(node, ast.Constant):
        node.value *= 2
    elif isinstance(node, ast.BinOp):
        node.op = FLIPS[type(node.op)]()
    else:
        node.ops[0] = FLIPS[type(node.ops[0])]()


def tests_of(file, names):
    """The tests that name one of the file's methods, those nearest to it first."""
    word = re.compile("|".join(rf"\b{name}\b" for name in names))
    near = (ROOT / "tests" / file.parent.relative_to("vrjax")).glob("test_*.py")
    found = [path for path in near if word.search(path.read_text(encoding="utf-8"))]
    found.sort(key=lambda path: file.stem not in path.stem)
    return ["tests/methods/test_published_steps.py", *(str(p.relative_to(ROOT)) for p in found)]


def passes(tests, folder):
    """Whether the quick tests pass. A mutant that makes them loop for ever is caught."""
    command = [sys.executable, "-B", "-m", "pytest", "-xq", "-m", "not slow", *tests]
    try:
        return subprocess.run(command, cwd=folder, capture_output=True, timeout=600).returncode == 0
    except subprocess.TimeoutExpired:
        return False


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--each", type=int, default=1, help="the mutants for each file")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("files", nargs="*", default=[""], help="keep those that contain this")
    args, homes, outcomes = parser.parse_args(), {}, []
    for name, record in vrjax.methods().items():
        homes.setdefault(
            pathlib.Path(record.factory.__module__.replace(".", "/") + ".py"), []
        ).append(name)
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(ROOT, folder, dirs_exist_ok=True, ignore=shutil.ignore_patterns(".*"))
        for file, names in homes.items():
            source = (ROOT / file).read_text(encoding="utf-8")
            count = len(sites(ast.parse(source))) * any(part in str(file) for part in args.files)
            for place in random.Random(args.seed).sample(range(count), min(args.each, count)):
                node = sites(tree := ast.parse(source))[place]
                before = ast.unparse(node)
                mutate(node)
                (folder / file).write_text(ast.unparse(tree), encoding="utf-8")
                outcomes.append(passes(tests_of(file, names), folder))
                verdict = "SURVIVES" if outcomes[-1] else "is caught"
                print(
                    f"{file}:{node.lineno}: {before} -> {ast.unparse(node)} {verdict}", flush=True
                )
            (folder / file).write_text(source, encoding="utf-8")
    print(f"{sum(outcomes)} of {len(outcomes)} mutants survive.")


if __name__ == "__main__":
    main()
