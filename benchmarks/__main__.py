import importlib
import os
import platform
import sys
import tempfile
from contextlib import chdir
from pathlib import Path
from unittest import SkipTest

USUAL = ["bounds", "accuracy", "methods", "filters", "loops", "simulator", "engine", "files", "serial", "mqtt"]
USUAL += ["scale", "circuits", "netlists", "measured", "firmware"]
# Ten minutes long, so it runs only when named.
KNOWN = [*USUAL, "soak"]

if __name__ == "__main__":
    if strangers := set(sys.argv[1:]) - set(KNOWN):
        sys.exit(f"no benchmark {strangers.pop()!r}: choose from {', '.join(KNOWN)}")
    sys.path.insert(0, str(Path(__file__).resolve().parent.parent))
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    for name in sys.argv[1:] or USUAL:
        module = importlib.import_module(f"benchmarks.{name}")
        print(f"\n{name}: {module.__doc__}", flush=True)
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            try:
                module.main()
            except SkipTest as absent:
                print(f"  not measured: {absent}")
