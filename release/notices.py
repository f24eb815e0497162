"""Prints the licences of the crates that a release's binaries are built from. Usage: notices.py TARGET CRATE..."""

import json
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

LICENCE_FILES = ("licen", "copying", "copyright", "notice", "unlicense")
RULE = "=" * 100


def cargo(*arguments: str) -> str:
    return subprocess.run(
        ["cargo", *arguments, "--locked"], stdout=subprocess.PIPE, encoding="utf-8", check=True
    ).stdout


def main(target: str, *crates: str) -> None:
    chosen = [f"--package={crate}" for crate in crates]
    tree = cargo("tree", *chosen, f"--target={target}", "--edges=normal", "--prefix=none")
    linked = {" ".join(line.split()[:2]) for line in tree.splitlines()}
    packages = json.loads(cargo("metadata", "--format-version=1", f"--filter-platform={target}"))["packages"]

    print("Leasehold is built from these crates, unchanged. Each is given with its licence and its source.\n")
    holders: dict[str, list[str]] = defaultdict(list)
    for package in packages:
        name = f"{package['name']} v{package['version']}"
        if name not in linked or package["source"] is None:
            continue
        print(f"{name}: {package['license']}, {package['repository'] or 'in the Rust package registry'}")
        for file in sorted(Path(package["manifest_path"]).parent.iterdir()):
            if file.is_file() and file.name.lower().startswith(LICENCE_FILES):
                holders[file.read_text("utf-8", errors="replace").strip()].append(name)
    for text, names in holders.items():
        print(f"\n{RULE}\n{', '.join(names)}\n{RULE}\n\n{text}")


if __name__ == "__main__":
    main(*sys.argv[1:])
