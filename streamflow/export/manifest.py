"""NAME.json: what an export's C takes and gives, for programs that load it."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from streamflow.engine import Channel, StreamflowError

FORMAT, VERSION = "streamflow-export", 1
# Every exported file says this near its top, so that a later export knows which files it may replace.
MARK = "Written by `streamflow export`"


@dataclass(frozen=True)
class Manifest:
    name: str
    rate: float
    circuit: bool
    inputs: Sequence[Channel]
    outputs: Sequence[Channel]

    def text(self) -> str:
        facts = {"format": FORMAT, "version": VERSION, "note": MARK, "rate": self.rate, "circuit": self.circuit}
        channels = {
            side: [{"name": c.name, "unit": c.unit, "flag": c.dtype is bool} for c in getattr(self, side)]
            for side in ("inputs", "outputs")
        }
        return json.dumps(facts | channels, indent=1) + "\n"


def read_manifest(folder: Path, name: str | None) -> Manifest:
    """That of the export `name`, or of the only one in `folder`."""
    names = [path.stem for path in sorted(folder.glob("*.json")) if path.with_suffix(".c").is_file()]
    if name not in names and (name or len(names) != 1):
        held = f"it holds {', '.join(names)}: name one of them" if names else "write one with `streamflow export`"
        raise StreamflowError(f"cannot tell which export in {folder} is meant: {held}")
    path = folder / f"{name or names[0]}.json"
    try:
        facts = json.loads(path.read_bytes())
        if facts["format"] != FORMAT or not (path.stem.isascii() and path.stem.isidentifier()):
            raise ValueError("it names another format, or was renamed")
        if facts["version"] > VERSION:
            raise StreamflowError(
                f"{path} has version {facts['version']}, newer than this release reads: upgrade streamflow"
            )
        inputs, outputs = (
            [Channel(c["name"], c["unit"], dtype=bool if c["flag"] else float) for c in facts[side]]
            for side in ("inputs", "outputs")
        )
        return Manifest(path.stem, float(facts["rate"]), bool(facts["circuit"]), inputs, outputs)
    except (ValueError, LookupError, TypeError) as error:
        raise StreamflowError(f"{path} is damaged or is not of an export ({error}): export the model again") from error
