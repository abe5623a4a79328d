"""Run the long chains again and store their moments: python -m tests.references.remake [PATH]...

With paths, only those modules' files are rewritten. Nothing is written unless every test passes.
"""

import json
import sys

import pytest


class Recorder:
    def __init__(self):
        self.files = {}

    def pytest_collection_modifyitems(self, items):
        items[:] = [i for i in items if "reference" in i.fixturenames and i.callspec.params["long"]]

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_call(self, item):
        result = yield
        reference = item.funcargs["reference"]
        if reference.made:
            self.files.setdefault(reference.path, {})[reference.key] = reference.made
        return result


if __name__ == "__main__":
    recorder = Recorder()
    if code := pytest.main(["-q", *sys.argv[1:]], plugins=[recorder]):
        sys.exit(code)
    for path, entries in recorder.files.items():
        lines = (f"{json.dumps(key)}: {json.dumps(entry)}" for key, entry in entries.items())
        path.write_text("{\n" + ",\n".join(lines) + "\n}\n")
