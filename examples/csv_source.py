"""A source of your own: channel estimates from a table with one row for each value.

    radio: {driver: csv-estimates, estimates: true, options: {path: an0.csv}}

The columns are time_ns, port, subcarrier, real and imag.
"""

import csv
from itertools import groupby

import numpy as np

import pilotfix


def read(need: pilotfix.Input, path: str):
    with (need.session.path.parent / path).open(newline="") as file:
        for time_ns, group in groupby(csv.DictReader(file), lambda row: int(row["time_ns"])):
            rows = list(group)
            subcarriers = sorted({int(row["subcarrier"]) for row in rows})
            columns = {subcarrier: column for column, subcarrier in enumerate(subcarriers)}
            channel = np.full((need.ports, len(subcarriers)), np.nan, complex)
            for row in rows:
                place = int(row["port"]), columns[int(row["subcarrier"])]
                channel[place] = complex(float(row["real"]), float(row["imag"]))
            yield pilotfix.RawEstimate(
                channel=channel, subcarriers=subcarriers, time_ps=1000 * time_ns
            )
