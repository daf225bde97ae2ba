"""campaign.json: everything that a campaign's results depend on, and its size."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from fabsim import limits
from fabsim.campaign.changes import fab_change
from fabsim.campaign.design import Design, Profile
from fabsim.campaign.records import checksum, damaged, read_record, write_record
from fabsim.campaign.sums import Shapes, path_shapes, sum_shapes
from fabsim.errors import InputError
from fabsim.fab.calendar import Calendar
from fabsim.fab.model import Fab
from fabsim.fab.routes import line_yield
from fabsim.fab.schema import Frozen
from fabsim.fab.snapshot import Snapshot
from fabsim.sampling import Plan, Release, Start

MANIFEST = "campaign.json"
CHUNKS = "chunks"
MAX_CELLS = 20_000_000  # numbers in one profile's sums and one of its raw paths

_REMEDY = "run the campaign's own command again to restore it, or choose another folder"


@dataclass(frozen=True, eq=False)
class Manifest:
    """What is asked of a campaign.

    Attributes:
        engine: The version of the simulator's behaviour; see `fabsim.engine.version`.
        key: A digest of all but the number of replications. Every chunk carries it.
        losses: Whether scrap and supply are stored, since some lot may not finish as one full lot.
    """

    fab: Fab
    design: Design
    seed: int
    engine: str
    key: str
    losses: bool = False

    def __post_init__(self) -> None:
        limits.check_count("the seed", self.seed, 0, limits.MAX_SEED)
        fab, design = self.fab, self.design
        for index, profile in enumerate(design.profiles):
            width = len(fab.products) * (2 * design.max_lag + design.zones + 10 + 4 * self.losses)
            if self.intervals(index) * width > MAX_CELLS:
                raise InputError(
                    f"profile {index + 1} is too large to store: use fewer weeks, lags or zones, "
                    "or a longer interval"
                )
            profile.plan.per_interval(fab.product_names, fab.intervals_per_week)  # must fit the fab

    @classmethod
    def create(cls, fab: Fab, design: Design, seed: int, engine: str) -> "Manifest":
        unkeyed = cls(fab, design, seed, engine, key="", losses=has_losses(fab, design))
        settings = unkeyed.resized(1).to_dict()
        settings["fab"] = fab.fingerprint, settings["fab"].get("wip")
        return replace(unkeyed, key=checksum(settings))

    def resized(self, replications: int) -> "Manifest":
        return replace(self, design=replace(self.design, replications=replications))

    def intervals(self, index: int) -> int:
        """The length of profile number `index`."""
        return self.design.profiles[index].plan.weeks * self.fab.intervals_per_week

    def sum_shapes(self, index: int) -> Shapes:
        return sum_shapes(
            self.intervals(index), len(self.fab.products), self.design.max_lag, self.losses
        )

    def path_shapes(self, index: int, paths: int) -> Shapes:
        return path_shapes(
            paths, self.intervals(index), len(self.fab.products), self.design.zones, self.losses
        )

    def change_from(self, old: "Manifest") -> str:
        """Why this campaign cannot go on from `old`, whose key differs."""
        if change := fab_change(old.fab, self.fab):
            return f"another fab ({change})"
        if old.fab.wip != self.fab.wip:
            return "a fab with another WIP"
        if old.seed != self.seed:
            return f"seed {old.seed}, not {self.seed}"
        return "another design (its release mode, start, load range or profiles differ)"

    def to_dict(self) -> dict[str, Any]:
        # Many profiles may start from one large snapshot, so each is stored once.
        snapshots: dict[Snapshot, int] = {}
        profiles = [_store_profile(profile, snapshots) for profile in self.design.profiles]
        return {
            "key": self.key,
            "engine": self.engine,
            "seed": int(self.seed),
            **{name: int(getattr(self.design, name)) for name in _DESIGN_COUNTS},
            "fab": plain(self.fab),
            "snapshots": [plain(snapshot) for snapshot in snapshots],
            "profiles": profiles,
            **({"losses": True} if self.losses else {}),
        }

    @classmethod
    def from_dict(cls, content: dict[str, Any]) -> "Manifest":
        stored = _StoredManifest.model_validate(content)
        profiles = [profile.restore(stored.snapshots) for profile in stored.profiles]
        design = Design(profiles, **{name: getattr(stored, name) for name in _DESIGN_COUNTS})
        return cls(stored.fab, design, stored.seed, stored.engine, stored.key, stored.losses)


def plain(record: Frozen) -> dict[str, Any]:
    """JSON data that gives `record` back. Defaults are left out, so new fields change nothing."""
    return record.model_dump(mode="json", by_alias=True, exclude_defaults=True)


def write_manifest(folder: Path, manifest: Manifest) -> None:
    write_record(folder / MANIFEST, "campaign", manifest.to_dict())


def read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST
    if not path.is_file():
        problem = f"it has no {MANIFEST}" if folder.is_dir() else "there is no such folder"
        raise InputError(
            f"{folder}: not a campaign ({problem}); give the --out of `fabplan campaign`"
        )
    content = read_record(path, "campaign", _REMEDY)
    try:
        return Manifest.from_dict(content)
    except (ValueError, IndexError) as error:
        raise damaged(path, "campaign", error, _REMEDY) from error


def stored_size(folder: Path) -> int:
    """The replications that the campaign in `folder` was last asked for; 0 without results."""
    try:
        size = read_manifest(folder).design.replications
    except (InputError, OSError):
        return 0
    return size if any((folder / CHUNKS).glob("*.npz")) else 0


_DESIGN_COUNTS = ("replications", "max_lag", "zones", "raw_paths")


def _store_profile(profile: Profile, snapshots: dict[Snapshot, int]) -> dict[str, Any]:
    start = profile.start
    stored = _StoredProfile(
        products=profile.plan.products,
        lots=profile.plan.lots.T.tolist(),
        periods_per_week=profile.plan.periods_per_week,
        warm_up=start.warm_up,
        snapshot=None if start.wip is None else snapshots.setdefault(start.wip, len(snapshots)),
        mix=start.mix,
        release=profile.release,
        held_out=profile.held_out,
        weight=profile.weight,
        tag=profile.tag,
        raw_paths=profile.raw_paths,
        elapsed=start.elapsed,
        calendar=start.calendar,
    )
    # Without the new keys' defaults, a design of version 1 keeps its digest.
    return stored.model_dump(mode="json", exclude_defaults=True)


def has_losses(fab: Fab, design: Design) -> bool:
    """Whether any lot may be scrapped, lose wafers to yield, or be of another size."""
    full = {product.name: product.wafers for product in fab.products}
    snapshots = {id(s): s for s in (fab.wip, *(p.start.wip for p in design.profiles)) if s}
    sizes = {(lot.product, lot.wafers) for one in snapshots.values() for lot in one.lots}
    sizes |= {(product, wafers) for product, own in fab.lot_sizes.items() for wafers in own}
    return any(line_yield(product) < 1 for product in fab.products) or any(
        wafers not in (None, full.get(product)) for product, wafers in sizes
    )


class _StoredProfile(Frozen):
    products: tuple[str, ...]
    lots: list[list[float]]
    periods_per_week: int
    warm_up: float | None
    snapshot: Annotated[int, Field(ge=0)] | None
    mix: tuple[float, ...] | None
    release: Release
    held_out: bool
    weight: int
    tag: str
    raw_paths: int | None
    elapsed: float = 0.0
    calendar: Calendar | None = None

    def restore(self, snapshots: list[Snapshot]) -> Profile:
        lots = dict(zip(self.products, self.lots, strict=True))
        wip = None if self.snapshot is None else snapshots[self.snapshot]
        return Profile(
            Plan(lots, periods_per_week=self.periods_per_week),
            Start(
                warm_up=self.warm_up,
                wip=wip,
                mix=self.mix,
                elapsed=self.elapsed,
                calendar=self.calendar,
            ),
            self.release,
            self.held_out,
            self.weight,
            self.tag,
            self.raw_paths,
        )


class _StoredManifest(Frozen):
    key: str
    engine: str
    seed: int
    replications: int
    max_lag: int
    zones: int
    raw_paths: int
    fab: Fab
    snapshots: list[Snapshot]
    profiles: list[_StoredProfile]
    losses: bool = False
