"""Writing a WIP snapshot."""

from pathlib import Path

from fabsim.fab.checks import check_snapshot
from fabsim.fab.model import Fab
from fabsim.fab.snapshot import DownMachine, Snapshot, WipLot
from fabsim.files.csv_out import write_csv
from fabsim.files.snapshots.times import SPANS


def write_snapshot(path: str | Path, snapshot: Snapshot, *, fab: Fab | None = None) -> None:
    """Write a snapshot as CSV, atomically, with times in minutes and only the columns in use.

    Args:
        path: The file, which is replaced if it exists.
        snapshot: `read_snapshot` reads it back as it was. Each lot that was left out gets a row
            with only its status.
        fab: If its steps have ids, they are written in place of positions in the route, which
            could be mistaken for ids.
    """
    records = [part.model_dump(exclude_none=True) for part in (*snapshot.lots, *snapshot.down)]
    for record, lot in zip(records, snapshot.lots, strict=False):
        if lot.held_for_good:
            record["hold"] = "for good"
    records += [{"status": status} for status, count in snapshot.left_out for _ in range(count)]
    if snapshot.time is not None:
        records = [record | {"as_of": snapshot.time.isoformat(" ")} for record in records or [{}]]
    names = {name: f"{name} (min)" for name in SPANS}
    if fab is not None and any(step.id for product in fab.products for step in product.route):
        check_snapshot(fab, snapshot)
        routes = {product.name: product.route for product in fab.products}
        ids = [routes[lot.product][lot.step - 1].id for lot in snapshot.lots]
        names["step"] = "step id" if all(ids) else "step (position)"
        for record, step_id in zip(records, ids if all(ids) else (), strict=False):
            record["step"] = step_id
    used = {"lot", "product", "step"}.union(*records)
    fields = dict.fromkeys([*WipLot.model_fields, *DownMachine.model_fields, "status", "as_of"])
    columns = [name for name in fields if name in used]
    rows = ([record.get(name) for name in columns] for record in records)
    write_csv(path, [names.get(name, name) for name in columns], rows)
