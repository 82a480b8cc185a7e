"""Who may ask for what: the token, and the Host header, which is what stops DNS rebinding."""

import hmac
import ipaddress
import re
from collections.abc import Iterable

from aiohttp import web

_HOST = re.compile(r"(?:\[(?P<bracketed>[^\]]+)\]|(?P<name>[^:]*))(?::\d*)?")


class Guard:
    def __init__(self, token: str | None, names: Iterable[str]) -> None:
        self._token = token
        self._names = {name.lower() for name in names if name} | {"localhost"}

    def check(self, request: web.Request, *, private: bool) -> None:
        """A page that rebinds its own name to us has no token, so the token is good under any name."""
        if self._has_token(request):
            return
        if not self._is_ours(request.headers.get("Host", "localhost")):
            advice = "use its IP address" + ", or give the token" * bool(self._token)
            raise web.HTTPForbidden(text=f"this server does not answer to that host name; {advice}\n")
        if private and self._token:
            raise web.HTTPUnauthorized(
                text="this needs the token, as ?token=TOKEN or Authorization: Bearer TOKEN\n",
                headers={"WWW-Authenticate": "Bearer"},
            )

    def _has_token(self, request: web.Request) -> bool:
        scheme, _, bearer = request.headers.get("Authorization", "").partition(" ")
        # A token has no spaces, so one in the query is a plus sign that was not escaped.
        offers = (
            request.query.get("token", "").replace(" ", "+"),
            bearer.strip() * (scheme.lower() == "bearer"),
        )
        return self._token is not None and any(
            hmac.compare_digest(offer.encode(errors="replace"), self._token.encode()) for offer in offers
        )

    def _is_ours(self, header: str) -> bool:
        if not (match := _HOST.fullmatch(header)):
            return False
        host = (match["bracketed"] or match["name"]).lower().removesuffix(".")
        try:
            ipaddress.ip_address(host)
        except ValueError:
            return host in self._names
        return True
