"""Rerun the experiments, each in a process of its own."""

import pathlib
import re
import subprocess
import sys
from collections.abc import Sequence

from experiments import common

FOLDER = pathlib.Path(__file__).parent


def scripts(folder: pathlib.Path) -> dict[str, str]:
    """The modules under a folder that have a `main`, by their short names."""
    return {
        file.stem: ".".join(file.relative_to(FOLDER.parent).with_suffix("").parts)
        for file in sorted(folder.rglob("[!_]*.py"))
        if re.search(r"^def main\(", file.read_text(encoding="utf-8"), re.MULTILINE)
    }


def main(argv: Sequence[str] | None = None) -> int:
    """Run them all, even if one fails. The exit status says whether any did."""
    parser = common.parser(__doc__)
    parser.prog = "python -m experiments"
    parser.add_argument("--benchmarks", action="store_true", help="run the benchmarks instead")
    parser.add_argument("names", nargs="*", help="the scripts to run; by default, all")
    args = parser.parse_args(argv)
    found = scripts(FOLDER / ("benchmarks" if args.benchmarks else "papers"))
    for name in set(args.names) - set(found):
        parser.error(f"there is no script {name!r}; choose from {', '.join(found)}")
    if args.data is not None and not args.data.is_dir():
        parser.error(f"--data {args.data} is not a folder")

    options = ["--out", str(args.out.resolve()), *["--quick"] * args.quick]
    options += [] if args.data is None else ["--data", str(args.data.resolve())]
    failed = []
    for name in args.names or found:
        print(f"\n# {name}\n", flush=True)
        command = [sys.executable, "-m", found[name], *options]
        if subprocess.run(command, cwd=FOLDER.parent).returncode:
            failed.append(name)
    if failed:
        print(f"\nFailed: {', '.join(failed)}", file=sys.stderr)
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
