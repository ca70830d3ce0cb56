"""Write the golden sketches that are missing: `python -m tests.sketch.storage.golden.write`.

A file that exists stands for those that users have saved, so it is never replaced.
"""

import json
import sys

from streamsketch._sketch.storage import FORMAT_VERSION

from .cases import CASES, FOLDER, NOTES, SOURCE, STAMP, answers


def write(name, folder):
    path, case = folder / f"{name}.sketch", CASES[name]
    if path.exists() or path.with_suffix(".json").exists():
        return f"Refused to replace {path.name}."
    holder = case.build(case.saved)
    if name == "ledger":
        # Reading a real file would record a path and a time of the machine that ran this.
        ledger = holder._current().ledger
        ledger.add_file(SOURCE, STAMP)
        ledger.notes.update(NOTES)
    recorded = json.dumps(answers(holder), indent=1)
    holder.save(path)
    path.with_suffix(".json").write_text(recorded + "\n")
    return f"Wrote {path.name}."


if __name__ == "__main__":
    if FOLDER.name != f"v{FORMAT_VERSION}":
        sys.exit(f"This release writes version {FORMAT_VERSION}, which needs a folder of its own.")
    FOLDER.mkdir(exist_ok=True)
    for name in CASES:
        print(write(name, FOLDER))
