"""The server's side of the worker: one long job at a time, with progress and a way to cancel."""

import json
import os
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from pydantic import TypeAdapter

from experiments.web.settings import Settings
from fabsim.errors import InputError

Finish = Callable[[dict[str, Any]], dict[str, Any]]


class Jobs:
    """Starts the worker when it is first needed, and keeps it until a job is cancelled.

    Attributes:
        status: Of the last job: its ``number``, ``kind`` and ``state``, and what the worker sent.
    """

    def __init__(self, settings: Settings) -> None:
        self.status: dict[str, Any] = {"number": 0, "state": "none"}
        self._settings = settings
        self._worker: subprocess.Popen[str] | None = None
        self._follower: threading.Thread | None = None
        self._lock = threading.Lock()

    def start(self, request: dict[str, Any], finish: Finish = dict) -> dict[str, Any]:
        """Begin a job and return its status. `finish` turns its result into what the page gets."""
        with self._lock:
            if self.status["state"] == "running":
                raise InputError("another job is running; wait for it, or cancel it")
            if self._worker is None or self._worker.poll() is not None:
                self._worker = self._spawn()
            self.status = {
                "number": self.status["number"] + 1,
                "state": "running",
                "step": "Starting.",
                **{key: request.get(key) for key in ("kind", "plan", "scenario")},
            }
            arguments = self._worker, request, finish
            self._follower = threading.Thread(target=self._follow, args=arguments, daemon=True)
            self._follower.start()
            return self.status

    def cancel(self) -> dict[str, Any]:
        """Stop the job, if one is running. Every file is written atomically, so none is harmed."""
        with self._lock:
            if self.status["state"] == "running":
                self.status = self.status | {"state": "cancelled"}
                self._stop()
            return self.status

    def close(self) -> None:
        self.cancel()
        with self._lock:
            self._stop()

    def _spawn(self) -> "subprocess.Popen[str]":
        settings = TypeAdapter(Settings).dump_json(self._settings).decode()
        return subprocess.Popen(
            # -P: the current folder may be the user's, and nothing in it is to be imported.
            [sys.executable, "-P", "-m", "experiments.web.worker", settings],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            start_new_session=True,  # Ctrl-C is for the server, which then stops the worker
        )

    def _stop(self) -> None:
        worker, self._worker = self._worker, None
        if worker is not None:
            worker.kill()
            if self._follower is not None:
                self._follower.join()
            with suppress(OSError), worker:  # closes its pipes and waits for it
                pass

    def _follow(
        self, worker: "subprocess.Popen[str]", request: dict[str, Any], finish: Finish
    ) -> None:
        assert worker.stdin and worker.stdout
        last = {"state": "failed", "error": "the job stopped; the terminal may say why"}
        with suppress(OSError, json.JSONDecodeError):  # a cancelled worker stops in mid-line
            print(json.dumps(request), file=worker.stdin, flush=True)
            for line in worker.stdout:
                message = json.loads(line)
                if "result" in message:
                    last = {"state": "done", **finish(message["result"])}
                    break
                if "error" in message:
                    last = {"state": "failed", **message}
                    break
                self.status.update(message)
        if self.status["state"] == "running":
            self.status = self.status | last
