"""The server: on loopback only, at an address with a random token."""

import os
import secrets
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import uvicorn

from experiments.web.guard import Guard
from experiments.web.jobs import Jobs
from experiments.web.routes import WhatIf
from experiments.web.workspace import Workspaces
from fabsim.errors import InputError
from fabsim.limits import check_count

_LOOPBACK = "127.0.0.1"


class Address(NamedTuple):
    host: str
    port: int
    token: str

    @property
    def url(self) -> str:
        return f"http://{self.host}:{self.port}/?token={self.token}"


@contextmanager
def serving(workspaces: Workspaces, port: int = 0) -> Iterator[Address]:
    """Serve the page from a thread until the block ends. Port 0 is any free one."""
    try:
        listener = socket.create_server((_LOOPBACK, check_count("the port", port, 0, 65_535)))
    except OSError as error:
        raise InputError(
            f"cannot listen on port {port} ({os.strerror(error.errno or 0)}); give another --port, "
            "or none"
        ) from None
    # Or a reply's body would wait 40 ms for its header to be acknowledged.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    address = Address(_LOOPBACK, listener.getsockname()[1], secrets.token_urlsafe(24))
    jobs = Jobs(workspaces.settings)
    config = uvicorn.Config(
        Guard(WhatIf(workspaces, jobs).app(), token=address.token, port=address.port),
        log_config=None,
        access_log=False,  # it would show the token
        lifespan="off",
        ws="none",
        proxy_headers=False,
        server_header=False,
        timeout_graceful_shutdown=2,
    )
    server = uvicorn.Server(config)
    thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
    thread.start()
    try:
        yield address
    finally:
        server.should_exit = True
        thread.join()
        jobs.close()
        listener.close()
