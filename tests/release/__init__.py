"""What each release promised, as fixtures for `test_release.py`. `write.py` made the data."""

from pathlib import Path

# Each release's commit, from the oldest to the newest. Its fixtures are in the folder of its name.
RELEASES = {"0.1.0": "26708a3", "0.2.0": "3c67d54"}
FIXTURES = Path(__file__).parent
