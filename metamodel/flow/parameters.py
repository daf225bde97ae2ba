"""All that a fit finds, and its stored form."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fabsim.errors import InputError
from fabsim.fab.model import Fab
from fabsim.sampling import Release
from metamodel.flow.correction import OUTPUTS, CorrectionNetwork, feature_count
from metamodel.flow.network import WATCHED, CellLayout, Floats, FluidNet, Indices
from metamodel.flow.noise import Noise

_LARGE = 1e12
_KEYS = {"snapshot_residual": "anchor", "gain": "haste"}  # in a stored model


@dataclass(frozen=True, eq=False)
class Coverage:
    """What the campaign covered.

    Attributes:
        load: The lowest and highest weekly utilisation of the bottleneck.
        most_wip: By product, the highest mean WIP.
    """

    releases: tuple[Release, ...]
    plans: int
    replications: int
    load: tuple[float, float]
    most_wip: Floats


@dataclass(frozen=True, eq=False)
class SnapshotResidual:
    """The waves in output that belong to one snapshot, and that the fluid smooths away.

    Attributes:
        content: The snapshot's lots by cell.
        wip: What to add to the WIP of plans from it, shape (products, instants).
    """

    content: Floats
    wip: Floats


@dataclass(frozen=True, eq=False)
class Parameters:
    """The fitted fluid, correction and noise.

    Attributes:
        poisson_waits: The factor on the stations' waits under Poisson releases.
        even, poisson: The correction network for each release mode.
        earliest: By product, a lot released in interval t leaves in t + earliest or later.
        snapshot_residual: Only if many of the campaign's plans began with the same lots.
        start_bias: What to add to the bias after any snapshot, shape (products, instants).
    """

    network: FluidNet
    layout: CellLayout
    poisson_waits: float
    earliest: Indices
    even: CorrectionNetwork
    poisson: CorrectionNetwork
    noise: Noise
    coverage: Coverage
    snapshot_residual: SnapshotResidual | None = None
    start_bias: Floats | None = None

    def start_bias_at(self, instants: int) -> Floats:
        """`start_bias` at so many instants, shape (products, instants, 1).

        Past its end it fades from the mean of its last quarter, over as long again.
        """
        if self.start_bias is None:
            return np.zeros((len(self.earliest), instants, 1), np.float32)
        known = self.start_bias.shape[1]
        last = self.start_bias[:, 3 * known // 4 :].mean(axis=1, keepdims=True)
        later = last * np.exp(-np.arange(instants - known, dtype=np.float32) / known)
        return np.concatenate([self.start_bias[:, :instants], later], axis=1)[:, :, None]


def scale_waits(network: FluidNet, factor: float) -> FluidNet:
    scale = np.float32(factor)
    return network._replace(light=scale * network.light, heavy=scale * network.heavy)


def encode(value: Any) -> Any:
    """`Parameters`, or any part of them, as JSON data."""
    if isinstance(value, np.ndarray):
        # Through text, a float32 keeps its short form and still reads back exactly.
        return (value.astype(str).astype(float) if value.dtype == np.float32 else value).tolist()
    if isinstance(value, FluidNet | Noise):
        return {_KEYS.get(name, name): encode(part) for name, part in value._asdict().items()}
    if isinstance(value, Parameters | CellLayout | CorrectionNetwork | Coverage | SnapshotResidual):
        return {_KEYS.get(name, name): encode(part) for name, part in vars(value).items()}
    return list(value) if isinstance(value, tuple) else value


def decode(data: Any, fab: Fab) -> Parameters:
    """The inverse of `encode`. Checks every shape, index and range that a kernel trusts."""
    whole = _FieldReader(data, "")
    products = len(fab.products)
    zones = int(whole.part("layout").indices("zones", (), 1, 1_000))
    network = _decode_network(whole.part("network"), fab, zones)
    noise, features = whole.part("noise"), feature_count(zones, products)
    snapshot_residual = None
    if data.get("anchor") is not None:
        read = whole.part("anchor")
        content = read.floats("content", network.time.shape)
        snapshot_residual = SnapshotResidual(content, read.floats("wip", (products, None), -_LARGE))
        read.require("content", content.any())
    start_bias = None
    if data.get("start_bias") is not None:
        start_bias = whole.floats("start_bias", (products, None), -_LARGE)
        whole.require("start_bias", start_bias.size)
    return Parameters(
        network=network,
        layout=_decode_layout(whole.part("layout"), fab, network, zones),
        poisson_waits=float(whole.numbers("poisson_waits", (), 0, _LARGE)),
        earliest=whole.indices("earliest", (products,), 0, 10**9),
        even=_decode_correction(whole.part("even"), products, features),
        poisson=_decode_correction(whole.part("poisson"), products, features),
        noise=Noise(
            float(noise.numbers("fast_memory", (), 0, 1)),
            noise.floats("slow_mixing", (products, products), -1),
            noise.floats("fast_mixing", (products, products), -1),
        ),
        coverage=_decode_coverage(whole.part("coverage"), products),
        snapshot_residual=snapshot_residual,
        start_bias=start_bias,
    )


class _FieldReader:
    """One JSON object of a stored model."""

    def __init__(self, data: Any, prefix: str) -> None:
        self.data, self.prefix = data if isinstance(data, dict) else {}, prefix

    def part(self, name: str) -> "_FieldReader":
        return _FieldReader(self.data.get(name), f"{name}.")

    def require(self, name: str, condition: Any) -> None:
        if not condition:
            raise InputError(
                f"the flow model's {self.prefix}{name} is missing, damaged or made for another "
                "fab; fit the model again"
            )

    def numbers(
        self, name: str, shape: tuple[int | None, ...], low: float, high: float
    ) -> NDArray[np.float64]:
        """An array of this shape, where None is any length."""
        try:
            array = np.array(self.data[name], np.float64)
        except (KeyError, TypeError, ValueError, OverflowError):
            array = np.array(np.nan)
        sizes = zip(array.shape, shape, strict=False)
        fits = array.ndim == len(shape) and all(want in (None, size) for size, want in sizes)
        self.require(name, fits and ((low <= array) & (array <= high)).all())
        return array

    def floats(self, name: str, shape: tuple[int | None, ...], low: float = 0.0) -> Floats:
        return self.numbers(name, shape, low, _LARGE).astype(np.float32)

    def indices(self, name: str, shape: tuple[int | None, ...], low: int, high: int) -> Indices:
        array = self.numbers(name, shape, low, high)
        self.require(name, (array == array.round()).all())
        return array.astype(np.int64)

    def offsets(self, name: str, parts: int, total: int) -> Indices:
        """The boundaries of `parts` runs, none empty, that make up `total` items."""
        array = self.indices(name, (parts + 1,), 0, total)
        self.require(name, array[0] == 0 and array[-1] == total and (np.diff(array) > 0).all())
        return array


def _decode_network(read: _FieldReader, fab: Fab, zones: int) -> FluidNet:
    stations = len(fab.stations)
    time, queues = read.floats("time", (None,), 1e-12), read.floats("queues", (None,))
    # Format version 1 knew no scrap.
    scrap = read.numbers("scrap", time.shape, 0, 1) if "scrap" in read.data else 0 * time
    return FluidNet(
        first_cell=read.offsets("first_cell", len(fab.products), len(time)),
        zone=read.indices("zone", time.shape, 0, zones - 1),
        time=time,
        batch=read.floats("batch", time.shape),
        scrap=scrap.astype(np.float32),
        first_visit=read.offsets("first_visit", len(time), len(queues)),
        station=read.indices("station", queues.shape, 0, stations - 1),
        queues=queues,
        load=read.floats("load", queues.shape),
        light=read.floats("light", (stations,)),
        heavy=read.floats("heavy", (stations,)),
        gain=read.floats("haste", (stations,)),
        watched=read.indices("watched", (WATCHED,), 0, stations - 1),
    )


def _decode_layout(read: _FieldReader, fab: Fab, network: FluidNet, zones: int) -> CellLayout:
    lengths = [len(product.route) for product in fab.products]
    step_cells = read.indices("step_cells", (sum(lengths), 2), 0, len(network.time) - 1)
    owners = np.searchsorted(network.first_cell, step_cells, side="right") - 1
    own = owners == np.repeat(np.arange(len(lengths)), lengths)[:, None]
    read.require("step_cells", own.all() and (np.diff(step_cells.ravel()) >= 0).all())
    return CellLayout(
        zones=zones,
        step_cells=step_cells,
        lead=read.floats("lead", (len(lengths),), 1e-12),
        rate=read.floats("rate", (len(lengths),), 1e-12),
        bottleneck_load=read.floats("bottleneck_load", (len(lengths),)),
    )


def _decode_correction(read: _FieldReader, products: int, features: int) -> CorrectionNetwork:
    hidden = read.floats("hidden", (products, None, features + 1), -_LARGE)
    terms = features + hidden.shape[1]
    return CorrectionNetwork(
        hidden, read.floats("outputs", (products, OUTPUTS, terms + 1), -_LARGE)
    )


def _decode_coverage(read: _FieldReader, products: int) -> Coverage:
    releases: Any = read.data.get("releases")
    read.require("releases", releases in (["even"], ["poisson"], ["even", "poisson"]))
    low, high = read.numbers("load", (2,), 0, _LARGE).tolist()
    return Coverage(
        releases=tuple(releases),
        plans=int(read.indices("plans", (), 0, 10**9)),
        replications=int(read.indices("replications", (), 0, 10**9)),
        load=(low, high),
        most_wip=read.floats("most_wip", (products,)),
    )
