"""Result folders, and servers of their own on loopback."""

import json
import shutil
from contextlib import ExitStack, closing
from http.client import HTTPConnection

import pytest

import planning
from experiments.bench.what_if import write_chase_result
from experiments.web.guard import TOKEN_HEADER
from experiments.web.server import serving
from experiments.web.settings import Settings
from experiments.web.workspace import Workspaces
from tests.stored import MODEL_V1


class Client:
    """Asks one server as its page does."""

    def __init__(self, address, workspaces):
        self.address, self.workspaces = address, workspaces

    def send(self, method, path, body=None, headers=None):
        """The status and the content. A header of None is left out."""
        headers = {TOKEN_HEADER: self.address.token} | (headers or {})
        with closing(HTTPConnection(self.address.host, self.address.port)) as connection:
            connection.request(method, path, body, {k: v for k, v in headers.items() if v})
            response = connection.getresponse()
            return response.status, response.read()

    def ask(self, route, status=200, **body):
        found, content = self.send("POST", f"/api/{route}", json.dumps(body))
        assert found == status, content
        return content if route == "download" else json.loads(content)

    def scenario(self, **changes):
        return self.workspaces.get().recommended.model_dump(mode="json") | changes


@pytest.fixture
def serve():
    with ExitStack() as servers:

        def start(root, **options):
            workspaces = Workspaces(Settings(root=root, jobs=1, **options))
            return Client(servers.enter_context(serving(workspaces)), workspaces)

        yield start


@pytest.fixture
def folder(nine_station, tmp_path):
    """Four weeks of the nine-station fab, with its model."""
    forecast = planning.Forecast({"A": [50, 60, 50, 55]}, std=4, ar=0.3)
    write_chase_result(tmp_path / "out", planning.PlanningProblem(nine_station, forecast, stock=10))
    shutil.copy(MODEL_V1, tmp_path / "out" / "model.json")
    return tmp_path / "out"


@pytest.fixture
def client(serve, folder):
    return serve(folder)
