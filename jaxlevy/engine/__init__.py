"""The one path loop: its scan, what it saves, and its tiles, threads and devices."""
