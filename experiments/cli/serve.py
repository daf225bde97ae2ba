"""``fabplan serve``."""

import sys
import time
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

from experiments.cli.options import AsJson, Jobs
from experiments.cli.output import note, say, say_json
from fabsim.errors import InputError

_NEW_PLANS = Path("fabplan-plans")


def serve(
    folder: Path | None = None,
    *,
    orders: Path | None = None,
    model: Path | None = None,
    fab: str | None = None,
    wip: Path | None = None,
    replications: int | None = None,
    port: int = 0,
    no_browser: bool = False,
    jobs: Jobs = None,
    json: AsJson = False,
) -> None:
    """Change a plan in a browser, and see its cost and fill rate at once. Ctrl-C stops it.

    Args:
        folder: The --out of `fabplan optimize` or `fabplan replan`. Without one, the page offers
            the example or takes your files, and keeps its plans in fabplan-plans.
        orders: A table of order, product, due and qty. A confirmation shows those at risk.
        model: A model from `fabplan fit`. By default the one in the folder; without any, the
            simulator stands in, which is slower.
        fab: The fab, only for a folder without problem.json, as an earlier fabplan wrote them.
        wip: That folder's WIP snapshot, if it was planned from one.
        replications: Of the simulator, to confirm a plan. By default they suit the fab's size.
        port: On this machine; by default any that is free.
        no_browser: Only print the address.
    """
    if not (find_spec("starlette") and find_spec("uvicorn")):
        raise InputError("the page needs Starlette and uvicorn: install fabplan[web]")
    import webbrowser

    from experiments.web.server import serving
    from experiments.web.settings import Settings
    from experiments.web.workspace import Workspaces

    if folder is not None and not folder.is_dir():
        raise InputError(f"{folder}: no such folder; give the --out of optimize or replan, or none")
    settings = Settings(
        root=folder or _NEW_PLANS,
        fab=fab,
        wip=wip,
        model=model,
        orders=orders,
        replications=replications,
        jobs=jobs,
    )
    workspaces = Workspaces(settings)
    if workspaces.has_result():
        for remark in workspaces.get().notes:
            note(f"warning: {remark}")
    elif fab or wip:
        raise InputError(f"{settings.root}: holds no result for --fab and --wip; drop them")
    with serving(workspaces, port) as address, suppress(KeyboardInterrupt):
        if json:
            say_json({"url": address.url, "folder": str(settings.root)})
        else:
            say(f"Open {address.url}")
        sys.stdout.flush()
        note("Only this machine can reach it, and only with that whole address. Ctrl-C stops it.")
        if not no_browser and sys.stdout.isatty():
            webbrowser.open(address.url)
        while True:
            time.sleep(3600)
