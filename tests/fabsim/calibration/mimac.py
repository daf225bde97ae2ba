"""MIMAC set 4, as the jasima simulator's files give it, with failures added."""

import re

from fabsim import Fab

LOTS_A_DAY = (4.080, 0.448)
# The files give no failures. These take 5% of every machine's time.
FAILURES = {
    "time_to_failure": {"distribution": "exponential", "mean": 76 * 60},
    "time_to_repair": {"distribution": "exponential", "mean": 4 * 60},
}


def read_mimac(path):
    """A file with two routes, such as fab4.txt or fab4r.txt."""
    lines = [line.strip() for line in path.read_text().splitlines()]
    lines = [line for line in lines if line and not line.startswith("#")]
    count = int(lines[1])
    visits, times = lines[2 : 2 + count], lines[2 + count : 2 + 2 * count]
    groups = re.split(r"^\d+\nmachineName\n", "\n".join(lines[2 + 2 * count :]), flags=re.M)[1:]
    stations, setups = [], []
    for name, _, machines, *table in (group.splitlines() for group in groups):
        stations.append({"name": name, "machines": int(machines), **FAILURES})
        rows = [row.split() for row in table[3:]]
        for row in rows:
            for target, time in zip(rows, row[2:], strict=True):
                if time != "x":
                    setups.append({"from": row[0], "to": target[0], "time": float(time)})
    products, streams = [], []
    for name, where, how_long, rate in zip("AB", visits, times, LOTS_A_DAY, strict=True):
        route = []
        for visit, time in zip(where.split(), how_long.split(), strict=True):
            station, _, setup = visit.partition(";")
            minutes, *batch = time.split(";")
            step = {"station": stations[int(station) - 1]["name"], "process": float(minutes)}
            step |= {"setup": setup} if setup else {}
            route.append(step | ({"batch": {"max": int(batch[1])}} if batch else {}))
        products.append({"name": name, "route": route})
        streams.append({"name": name, "product": name, "gap": 24 * 60 / rate})
    used = {step["station"] for product in products for step in product["route"]}
    stations = [station for station in stations if station["name"] in used]
    return Fab(name=path.stem, station=stations, product=products, stream=streams, setup=setups)
