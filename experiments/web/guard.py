"""Lets through only the page that this server has printed the address of."""

import secrets

from starlette.requests import Request
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send

TOKEN_HEADER = "x-fabplan-token"
MAX_UPLOAD_BYTES = 64 * 2**20
TOO_LARGE = (
    f"the files take over {MAX_UPLOAD_BYTES // 2**20} MB together; use the command line for those"
)

_MAX_BODY_BYTES = MAX_UPLOAD_BYTES * 4 // 3 + 2**20  # base 64, and the form


class Guard:
    """Checks the Host, the Origin, the token and the length of every request, before any route.

    The Host check stops a site that points its own name at this machine. The token is no cookie,
    since a browser would send that to every other port of the same host.
    """

    def __init__(self, app: ASGIApp, *, token: str, port: int) -> None:
        self._app, self._token = app, token.encode()
        suffix = f":{port}" * (port != 80)
        self._hosts = f"127.0.0.1{suffix}", f"localhost{suffix}"

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if refusal := self._refusal(Request(scope)):
            status, message = refusal
            await JSONResponse({"error": message}, status)(scope, receive, send)
        else:
            await self._app(scope, receive, send)

    def _refusal(self, request: Request) -> tuple[int, str] | None:
        headers = request.headers
        if (host := headers.get("host")) not in self._hosts:
            return 403, "the Host is not this server; open the address that `fabplan serve` printed"
        if headers.get("origin", f"http://{host}") != f"http://{host}":
            return 403, "the request comes from another origin"
        token = headers.get(TOKEN_HEADER, "")
        if request.method == "GET":
            token = token or request.query_params.get("token", "")
        if not secrets.compare_digest(token.encode(errors="replace"), self._token):
            return 403, "the token is missing or old; open the address that `fabplan serve` printed"
        if "transfer-encoding" in headers:
            return 411, "the request does not state its length"
        if int(headers.get("content-length", 0)) > _MAX_BODY_BYTES:
            return 413, TOO_LARGE
        return None
