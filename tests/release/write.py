"""Write the newest release's fixtures. Never write them again to make a test pass.

From this folder's parent, with a copy of the release and the oldest supported JAX:

    PYTHONPATH=<the copy> python -m release.write
"""

import io
import json
import pickle
import subprocess
import zipfile
from pathlib import Path

import equinox as eqx

import jaxlevy as jl

from . import FIXTURES, RELEASES, models, signatures

*_, (RELEASE, COMMIT) = RELEASES.items()
FOLDER = FIXTURES / RELEASE


def write_json(name, entries):
    """One entry a line, to be compact and still easy to search."""
    lines = (f'"{key}":{json.dumps(v, separators=(",", ":"))}' for key, v in entries.items())
    (FOLDER / name).write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")


def write_zip(name, files):
    with zipfile.ZipFile(FOLDER / name, "w") as archive:
        for key, data in files.items():
            # A bare ZipInfo has a fixed date, so the same content gives the same archive.
            archive.writestr(zipfile.ZipInfo(key), data, zipfile.ZIP_DEFLATED)


def git(*arguments):
    return subprocess.check_output(["git", "-C", FIXTURES.parents[1], *arguments])


def main():
    copy = Path(jl.__file__).parents[1]
    for path in git("ls-tree", "-r", "--name-only", COMMIT, "jaxlevy").decode().split():
        if (copy / path).read_bytes() != git("show", f"{COMMIT}:{path}"):
            raise SystemExit(f"{copy / path} is not that of commit {COMMIT}.")
    FOLDER.mkdir(exist_ok=True)
    write_json("signatures.json", signatures.describe(signatures.public_objects()))

    pickles, leaves, values = {}, {}, {}
    for name, build in (models.MODELS | models.PICKLED_ONLY).items():
        model, file = build(), io.BytesIO()
        pickles[name], values[name] = pickle.dumps(model, protocol=4), dict(models.contents(model))
        if name in models.MODELS:
            eqx.tree_serialise_leaves(file, model)
            leaves[name] = file.getvalue()
    write_zip("pickles.zip", pickles)
    write_zip("leaves.zip", leaves)
    write_json("values.json", values)


if __name__ == "__main__":
    main()
