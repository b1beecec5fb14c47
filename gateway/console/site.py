"""What every console page shares: signing in, scopes, CSRF, headers and rendering."""

import re
import secrets
from collections.abc import Awaitable, Callable
from importlib.resources import files
from urllib.parse import parse_qsl

import jinja2
from starlette.requests import Request
from starlette.responses import HTMLResponse, RedirectResponse, Response
from starlette.routing import Route

from gateway.api.auth import Keyring, require
from gateway.api.idempotency import new_operation
from gateway.api.routing import as_refusal, capped_body
from gateway.console import filters, pages
from gateway.console.pages import Page, Visit
from gateway.console.session import LIFETIME, Sessions
from gateway.errors import Refusal, not_found
from gateway.logs import log
from gateway.providers.model import digest
from gateway.services import Services
from gateway.settings.schema import ApiKey
from gateway.store import StoreUnavailable

SESSION_COOKIE, SIGN_IN_COOKIE = "console_session", "console_sign_in"
SIGN_IN = "/console/sign-in"
_HEADERS = {
    "content-security-policy": "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; "
    "connect-src 'self'; form-action 'self'; frame-ancestors 'none'; base-uri 'none'",
    "x-content-type-options": "nosniff",
    "referrer-policy": "same-origin",
    "cache-control": "no-store",
}
_STATIC = {"console.css": "text/css", "refresh.js": "text/javascript", "icon.svg": "image/svg+xml"}
Endpoint = Callable[[Request], Awaitable[Response]]


class Site:
    def __init__(self, services: Services, keyring: Keyring) -> None:
        self._services, self._keyring = services, keyring
        self._sessions = Sessions(services.master.session_key, keyring)
        self._templates = jinja2.Environment(
            loader=jinja2.PackageLoader("gateway.console"),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
            auto_reload=False,
        )
        self._templates.filters.update(filters.FILTERS)
        self._templates.globals.update(development=services.settings.development, new_operation=new_operation)

    def guarded(self, handler: Callable[[Visit], Awaitable[Page | str]]) -> Endpoint:
        """A GET needs the read scope. A POST needs write, and ends in a redirect to the path that it returns."""

        async def endpoint(request: Request) -> Response:
            cookie = request.cookies.get(SESSION_COOKIE, "")
            key = self._sessions.key_of(cookie)
            if key is None:
                return _redirect(SIGN_IN)
            try:
                form = await self._form(request, cookie) if request.method == "POST" else {}
                require(key, "write" if request.method == "POST" else "read")
                result = await handler(Visit(self._services, request, key, form, _operation(form)))
            except (Refusal, StoreUnavailable) as error:
                return self._refused(request, as_refusal(error), key, cookie)
            if isinstance(result, Page):
                return self._render(request, result, key, cookie)
            log.info("console action", action=handler.__name__, by=key.name, path=request.scope["path"])
            return _redirect(result)

        return endpoint

    async def sign_in(self, request: Request) -> Response:
        cookie, refusal = request.cookies.get(SIGN_IN_COOKIE, ""), None
        if request.method == "POST":
            try:
                key = self._keyring.identify((await self._form(request, cookie)).get("key", ""), request)
                require(key, "read")
                return _with_cookie(_redirect("/console"), request, SESSION_COOKIE, self._sessions.open(key))
            except Refusal as error:
                refusal = error
        cookie = cookie if re.fullmatch("[0-9a-f]{32}", cookie) else secrets.token_hex(16)
        page = Page("sign_in", {"refusal": refusal, "has_keys": any(self._keyring)})
        response = self._render(request, page, None, cookie, refusal.status if refusal else 200)
        return _with_cookie(response, request, SIGN_IN_COOKIE, cookie)

    async def sign_out(self, request: Request) -> Response:
        cookie = request.cookies.get(SESSION_COOKIE, "")
        response = _redirect(SIGN_IN)
        if key := self._sessions.key_of(cookie):
            try:
                await self._form(request, cookie)
            except Refusal as refusal:
                return self._refused(request, refusal, key, cookie)
            response.delete_cookie(SESSION_COOKIE, "/console", httponly=True, samesite="strict")
        return response

    async def _form(self, request: Request, cookie: str) -> dict[str, str]:
        form = dict(parse_qsl((await capped_body(request)).decode(errors="replace")))
        from_elsewhere = request.headers.get("sec-fetch-site", "same-origin") not in ("same-origin", "none")
        if from_elsewhere or not self._sessions.csrf_matches(cookie, form.get("csrf", "")):
            raise Refusal(403, "CSRF", "The form did not come from this session.", "Reload the page and try again.")
        return form

    def _refused(self, request: Request, refusal: Refusal, key: ApiKey, cookie: str) -> Response:
        return self._render(request, Page("refused", {"refusal": refusal}), key, cookie, refusal.status)

    def _render(self, request: Request, page: Page, key: ApiKey | None, cookie: str, status: int = 200) -> Response:
        html = self._templates.get_template(f"{page.template}.html").render(
            page.values,
            who=key.name if key else None,
            can_write=bool(key and "write" in key.scopes),
            csrf=self._sessions.csrf_token(cookie),
            path=request.scope["path"],
            query=request.query_params,
            notice=pages.NOTICES.get(request.query_params.get("done", "")),
        )
        return HTMLResponse(html, status, _HEADERS)


def console_routes(services: Services, keyring: Keyring) -> list[Route]:
    site = Site(services, keyring)
    assets = {name: (files("gateway.console") / "static" / name).read_bytes() for name in _STATIC}

    async def static(request: Request) -> Response:
        if (name := request.path_params["name"]) not in assets:
            raise not_found("file")
        return Response(assets[name], media_type=_STATIC[name], headers=_HEADERS | {"cache-control": "max-age=300"})

    return [
        Route(SIGN_IN, site.sign_in, methods=["GET", "POST"]),
        Route("/console/sign-out", site.sign_out, methods=["POST"]),
        Route("/console/static/{name}", static),
        *(Route("/console" + path, site.guarded(page), methods=[method]) for method, path, page in pages.ROUTES),
    ]


def _operation(form: dict[str, str]) -> str:
    """Each form carries a nonce, so a double click does its work once. Hashed, it cannot name an existing record."""
    return digest(form.get("operation") or new_operation())[:26]


def _redirect(path: str) -> Response:
    return RedirectResponse(path, 303, _HEADERS)


def _with_cookie(response: Response, request: Request, name: str, value: str) -> Response:
    secure = request.scope["scheme"] == "https"
    response.set_cookie(name, value, LIFETIME, path="/console", secure=secure, httponly=True, samesite="strict")
    return response
