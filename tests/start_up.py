"""A pytest plugin, loaded first, that lowers the cost of the test process and of those that it starts."""

import gc
import os
import sys

# Containers often turn the bytecode cache off. Then every subprocess compiles Stepmeter again, and the
# sandbox compiles a test module again for every run of one of its workflows.
sys.dont_write_bytecode = False
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

# Python and Temporal's server both collect garbage less often, at the price of some memory.
gc.set_threshold(50_000)
os.environ.setdefault("GOGC", "400")


def pytest_collection_modifyitems(items):
    """The fault runs are by far the longest tests. If they began late, the suite would wait for them."""
    items.sort(key=lambda item: item.path.name != "test_chaos.py")


def pytest_collection_finish():
    """What has been imported lives as long as the process, so the collector can leave it alone."""
    gc.freeze()
