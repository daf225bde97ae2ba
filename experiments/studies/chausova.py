"""Chausova: MPC of a three-node network under interval and stochastic demand."""

from collections.abc import Iterator
from dataclasses import replace
from importlib.resources import as_file, files
from pathlib import Path

from experiments.report.controllers import network_figures
from experiments.studies.findings import Finding, derived, value, write_findings
from experiments.studies.study import Study
from fabsim.sampling import Progress
from planning.control.network import Network, read_network
from planning.control.network_simulation import DemandDistribution, draw_demand, simulate_network

TITLE = "Chausova: a supply chain with interval and stochastic demand"

_SERVICE = (98.72, 99.98, 99.67)


def run(
    out: Path,
    *,
    seed: int = 0,
    jobs: int | None = None,
    replications: int | None = None,
    progress: Progress | None = None,
) -> Study:
    """`replications` are the 100-period runs behind each service level; the paper has one."""
    with as_file(files("experiments") / "data" / "network.toml") as path:
        network = read_network(path)
    # The paper defines neither the distribution of its demand nor its level of service.
    readings: list[tuple[str, Network, DemandDistribution]] = [
        ("", network, "uniform"),
        (", noise as a deviation", replace(network, noise=network.noise**2), "uniform"),
        (", demand at its bounds", network, "ends"),
    ]
    count = 300 if replications is None else replications
    findings, runs = list(_steady_state(network)), []
    for reading, model, law in readings:
        result = simulate_network(model, draw_demand(model, replications=count, law=law, seed=seed))
        runs.append(result)
        for node, (printed, rate) in enumerate(zip(_SERVICE, result.fill_rate, strict=True), 1):
            findings.append(
                value(f"Fill rate (%), node {node}{reading}", printed, 100 * rate, 0.02)
            )
        if progress:
            progress(len(runs), len(readings))
    shares = zip(_SERVICE, 100 * runs[0].periods_without_shortage, strict=True)
    for node, (printed, share) in enumerate(shares, 1):
        findings.append(value(f"Periods without shortage (%), node {node}", printed, share, 0.02))
    findings.append(derived("Periods that needed the fallback", runs[0].fallbacks.sum()))
    findings.append(("Seconds to solve one program", 0.005, None, "depends on the hardware"))
    return write_findings(out, "chausova", TITLE, findings, network_figures(runs[0]))


def _steady_state(network: Network) -> Iterator[Finding]:
    quiet = replace(network, noise=0 * network.noise)
    result = simulate_network(quiet, draw_demand(quiet, replications=1, law="midpoint"))
    least, most = network.demand_effect(network.demand_low, network.demand_high)
    reached = result.stock[0, -2] + network.flows @ result.flows[0, -1]
    for quantity, printed, computed in (
        ("Lower bound of CD", (-45, -40, -80), least),
        ("Upper bound of CD", (-5, -20, -30), most),
        ("Width of the tube", (40, 20, 50), network.tube),
        ("Order-up-to level reached", (45, 40, 80), reached),
    ):
        for node, (theirs, ours) in enumerate(zip(printed, computed, strict=True), 1):
            yield value(f"{quantity}, node {node}", theirs, ours, 1e-6)
    yield value("Flow 2 after the transient, at its limit", 50, result.flows[0, -1, 1], 1e-6)
    for number, flow in enumerate(result.flows[0, 0], 1):
        yield derived(f"First move, flow {number}", round(flow, 9))
