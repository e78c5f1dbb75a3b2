import subprocess
import sys

CHILD = """
import os, time
from pilotfix.testbed.live.stopping import Stop, end_with_parent

os.kill = lambda pid, number: os._exit(number)  # as on Windows, where no handler gets to run
with (stop := Stop()).on_signals():
    end_with_parent()
    while not stop.requested:
        time.sleep(0.01)
print("in order")
"""


def test_a_node_whose_parent_has_gone_stops_in_order_also_where_kill_ends_it_at_once():
    said = subprocess.check_output([sys.executable, "-c", CHILD], input="", text=True, timeout=60)
    assert said == "in order\n"
