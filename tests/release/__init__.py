"""What release 0.1.0 promised, as fixtures for `test_release.py`. `write.py` made the data."""

from pathlib import Path

FIXTURES = Path(__file__).parent / "0.1.0"
