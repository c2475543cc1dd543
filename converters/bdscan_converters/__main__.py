"""The child process: `python __main__.py FOLDER` does FOLDER/job.json and answers in FOLDER."""

import faulthandler
import importlib.util
import json
import sys
from pathlib import Path

if __name__ == "__main__":
    # Only this package may be lent to another environment, not the site-packages around it.
    home = Path(__file__).resolve().parent
    sys.path[:] = [entry for entry in sys.path if Path(entry).resolve() != home]
    spec = importlib.util.spec_from_file_location(home.name, home / "__init__.py")
    assert spec is not None
    sys.modules[home.name] = importlib.util.module_from_spec(spec)

    from bdscan_converters.job import Job
    from bdscan_converters.run import answer

    folder = Path(sys.argv[1])
    job = Job(**json.loads((folder / "job.json").read_text(encoding="utf-8")))
    # The parent keeps the time limit. This ends a child whose parent was killed.
    faulthandler.dump_traceback_later(job.seconds + 30, exit=True)
    answer(job, folder)
