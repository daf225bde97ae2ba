"""What the server refuses, and that it keeps to its folder."""

import base64
import json
import shutil
import socket

from experiments.web.guard import TOKEN_HEADER
from tests.stored import RESULT_V1


def upload(role, name, text):
    return {"role": role, "name": name, "content": base64.b64encode(text.encode()).decode()}


def files_under(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_only_its_own_page_is_answered(client, folder):
    host, port, token = client.address
    assert host == "127.0.0.1"
    body, before = json.dumps({"name": "x", "scenario": client.scenario()}), files_under(folder)
    for headers, word in (
        ({TOKEN_HEADER: None}, b"token"),
        ({TOKEN_HEADER: token[:-1]}, b"token"),
        ({TOKEN_HEADER: "é"}, b"token"),
        ({"Origin": "http://example.test"}, b"origin"),
        ({"Origin": f"http://{host}:{port + 1}"}, b"origin"),
        ({"Origin": "null"}, b"origin"),
        ({"Host": f"example.test:{port}"}, b"Host"),
        ({"Host": f"example.test:{port}", "Origin": f"http://example.test:{port}"}, b"Host"),
    ):
        for request in (
            ("GET", "/", None),
            ("GET", "/plotly.js", None),
            ("POST", "/api/save", body),
        ):
            status, content = client.send(*request, headers)
            assert (status, word in content) == (403, True), (headers, request)
    # A link or a form elsewhere can set a query, but no header.
    assert client.send("POST", f"/api/save?token={token}", body, {TOKEN_HEADER: None})[0] == 403
    assert files_under(folder) == before

    assert client.send("GET", f"/?token={token}", None, {TOKEN_HEADER: None})[0] == 200
    assert client.send("POST", "/api/save", body, {"Origin": f"http://{host}:{port}"})[0] == 200


def test_a_path_outside_the_folder_is_refused(client, folder, tmp_path):
    shutil.copytree(folder, outside := tmp_path / "outside")
    (folder / "link").symlink_to(outside)
    scenario, before = client.scenario(), files_under(outside)
    for plan in ("../outside", str(outside), "link", "\0"):
        assert "out of the folder" in client.ask("save", 403, plan=plan, name="x")["error"]
    assert client.send("GET", "/?plan=../outside")[0] == 403
    assert client.ask("remove", 403, name="../../outside")
    for path in ("/../outside/result.json", "/%2e%2e/outside/result.json", "/result.json"):
        assert client.send("GET", path)[0] == 404

    saved = client.ask("save", name="../../outside/x", scenario=scenario)["saved"]
    assert [(each["name"], each["folder"]) for each in saved] == [("../../outside/x", "outside-x")]

    shutil.rmtree(folder / "scenarios")
    (folder / "scenarios").symlink_to(outside)
    client.ask("save", 403, name="y", scenario=scenario)
    assert files_under(outside) == before


def test_uploads_are_limited_and_their_errors_name_the_file(serve, tmp_path):
    client = serve(root := tmp_path / "plans")
    fab = upload(
        "fab",
        "my fab.toml",
        'station = [{name = "s", process = 9}]\nproduct = [{name = "A", route = ["s"]}]',
    )
    demand = upload("demand", "Q1.csv", "week,demand\n1,80\n2,many\n")

    assert client.ask("plan", 400, files=[fab])["fields"] == {"demand": "choose a forecast"}
    assert client.ask("plan", 400, files=[fab, demand])["fields"] == {
        "demand": "Q1.csv, row 3, column 'demand': 'many' is not a number; "
        "write a number, 0 for none"
    }
    refusal = client.ask("plan", 400, files=[fab, demand], fill_rate="95%")
    assert refusal["fields"] == {"fill_rate": "--fill-rate is '95%': for a fraction, write 0.95"}
    assert "fab" in client.ask("plan", 400, files=[fab | {"name": "fab.py"}, demand])["fields"]
    client.ask("plan", 403, files=[fab | {"name": "../../../../fab.toml"}, demand])
    assert "limit" in client.ask("plan", 400, files=[fab] * 100 + [demand])["error"]
    assert client.send("POST", "/api/plan", None, {"Content-Length": str(10**9)})[0] == 413
    assert client.send("POST", "/api/plan", None, {"Transfer-Encoding": "chunked"})[0] == 411
    assert client.send("POST", "/api/plan", "{")[0] == 400
    assert list(tmp_path.rglob("*")) == [root]


def test_the_command_says_what_it_lacks(fabplan, folder, tmp_path, monkeypatch):
    assert "no such folder" in fabplan("serve", tmp_path / "none").error
    assert "with --fab, and its snapshot with --wip" in fabplan("serve", RESULT_V1 / "replan").error
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "another --port" in fabplan("serve", folder, "--port", taken.getsockname()[1]).error
    monkeypatch.setattr("experiments.cli.serve.find_spec", lambda name: None)
    assert fabplan("serve").error.endswith("install fabplan[web]")
