"""Write the fixtures. They record a release: never write them again to make a test pass.

From this folder's parent, with a checkout of the release and the oldest supported JAX:

    PYTHONPATH=<the checkout> python -m release.write
"""

import io
import json
import pickle
import subprocess
import zipfile
from pathlib import Path

import equinox as eqx

import jaxlevy as jl

from . import FIXTURES, models, signatures

RELEASE_COMMIT = "26708a3"


def write_json(name, entries):
    """One entry a line, to be compact and still easy to search."""
    lines = (f'"{key}":{json.dumps(v, separators=(",", ":"))}' for key, v in entries.items())
    (FIXTURES / name).write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")


def write_zip(name, files):
    with zipfile.ZipFile(FIXTURES / name, "w") as archive:
        for key, data in files.items():
            # A bare ZipInfo has a fixed date, so the same content gives the same archive.
            archive.writestr(zipfile.ZipInfo(key), data, zipfile.ZIP_DEFLATED)


def main():
    checkout = Path(jl.__file__).parents[1]
    if subprocess.call(["git", "-C", checkout, "diff", "--quiet", RELEASE_COMMIT, "--", "jaxlevy"]):
        raise SystemExit(f"The jaxlevy in {checkout} is not that of commit {RELEASE_COMMIT}.")
    FIXTURES.mkdir(exist_ok=True)
    write_json("signatures.json", signatures.describe(signatures.public_objects()))

    # Its levels depend on the random numbers, so it has no template and is only pickled.
    adaptive = models.expectation(rmse=0.05)
    pickles = {"Estimate:adaptive": pickle.dumps(adaptive, protocol=4)}
    write_zip("pickles.zip", pickles)  # `models.replanned` reads the plan from there.
    values, leaves = {"Estimate:adaptive": dict(models.contents(adaptive))}, {}
    for name, build in models.MODELS.items():
        model, file = build(), io.BytesIO()
        try:
            data = pickle.dumps(model, protocol=4)
            pickle.loads(data)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            print(f"{name} does not pickle: {error}")
        else:
            pickles[name] = data
        eqx.tree_serialise_leaves(file, model)
        leaves[name], values[name] = file.getvalue(), dict(models.contents(model))
    write_zip("pickles.zip", pickles)
    write_zip("leaves.zip", leaves)
    write_json("values.json", values)


if __name__ == "__main__":
    main()
