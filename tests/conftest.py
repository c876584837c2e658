import os
from pathlib import Path

# No test, and no process that one starts, may see the user's cache or go out to the network.
os.environ["DASKISDF_DATA"] = str(Path(__file__).parent.parent / "build" / "no-data")
os.environ["DASKISDF_PSEUDODOJO_URL"] = "offline:"
