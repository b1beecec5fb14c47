"""Rules that span several settings: what stops the start, and what earns a warning."""

import difflib
import ipaddress
from collections.abc import Iterable, Iterator
from urllib.parse import urlsplit

from gateway.providers.fireblocks import REJECTING
from gateway.settings.schema import SECTIONS, Settings, variables
from gateway.settings.values import SettingsError

MIN_API_KEY_LENGTH = 20


def check(settings: Settings) -> None:
    for fault in _faults(settings):
        raise SettingsError(fault)
    if not settings.development:
        for fault in _production_faults(settings):
            raise SettingsError(fault)


def _faults(settings: Settings) -> Iterator[str]:
    gateway, monitor, ripple, fireblocks = settings.gateway, settings.monitor, settings.ripple, settings.fireblocks
    if monitor.chosen_kind != "builtin" and not monitor.url:
        yield f"MONITOR_URL is missing: MONITOR_KIND={monitor.kind} needs the monitor's URL"
    if monitor.token and "@" in urlsplit(monitor.url or "").netloc:
        yield "MONITOR_TOKEN and a password in MONITOR_URL are both set; keep one"
    if gateway.redis_wait_replicas and not gateway.redis_url:
        yield "GATEWAY_REDIS_WAIT_REPLICAS: the embedded store has no replica; unset it, or set GATEWAY_REDIS_URL"
    for name, source in (("RIPPLE", ripple), ("DFNS", settings.dfns), ("RESOLVEDB", settings.resolvedb)):
        if source.webhook_secret_previous and not source.webhook_secret:
            yield f"{name}_WEBHOOK_SECRET is missing: set the new secret beside {name}_WEBHOOK_SECRET_PREVIOUS"
    yield from _all_or_none(
        RIPPLE_API_URL=ripple.api_url, RIPPLE_AUTH_URL=ripple.auth_url, RIPPLE_API_PRIVATE_KEY=ripple.api_private_key
    )
    yield from _all_or_none(
        FIREBLOCKS_API_KEY=fireblocks.api_key, FIREBLOCKS_API_PRIVATE_KEY=fireblocks.api_private_key
    )
    yield from _all_or_none(KULIPA_API_URL=settings.kulipa.api_url, KULIPA_API_KEY=settings.kulipa.api_key)
    if ripple.on_closed == "lookup" and not ripple.api_private_key:
        yield "RIPPLE_ON_CLOSED=lookup needs RIPPLE_API_URL, RIPPLE_AUTH_URL and RIPPLE_API_PRIVATE_KEY; set them"
    if fireblocks.api_key and not fireblocks.chosen_api_url:
        yield "FIREBLOCKS_API_URL is missing: set it, or FIREBLOCKS_REGION"
    if fireblocks.api_url and not fireblocks.api_url.rstrip("/").endswith("/v1"):
        yield "FIREBLOCKS_API_URL: write a URL that ends in /v1"
    if rejecting := REJECTING.intersection(fireblocks.extra_approved_statuses):
        yield f"FIREBLOCKS_EXTRA_APPROVED_STATUSES: remove {min(rejecting)}, which rejects"
    keys = settings.all_api_keys
    if len({key.name for key in keys}) < len(keys) or len({key.key for key in keys}) < len(keys):
        yield "[[api_keys]]: give each key a name and a value of its own (GATEWAY_API_KEY is named admin)"


def _all_or_none(**group: object) -> Iterator[str]:
    if any(group.values()):
        for name, value in group.items():
            if not value:
                yield f"{name} is missing: set all of {', '.join(group)}, or none"


def _production_faults(settings: Settings) -> Iterator[str]:
    ripple, fireblocks = settings.ripple, settings.fireblocks
    if fireblocks.chosen_jwks_url and not fireblocks.workspace_id:
        yield "FIREBLOCKS_WORKSPACE_ID is missing: the key set signs for other customers too; write your id, or `any`"
    if ripple.jwks_url and not ripple.domain_ids:
        yield "RIPPLE_DOMAIN_IDS is missing: one key signs for every domain; write your domains' ids, or `any`"
    if settings.outbound.allow_loopback:
        yield "OUTBOUND_ALLOW_LOOPBACK is for development only; unset it"
    urls = {
        "RIPPLE_JWKS_URL": ripple.jwks_url,
        "RIPPLE_API_URL": ripple.api_url,
        "RIPPLE_AUTH_URL": ripple.auth_url,
        "FIREBLOCKS_JWKS_URL": fireblocks.jwks_url,
        "FIREBLOCKS_API_URL": fireblocks.api_url,
        "DFNS_API_URL": settings.dfns.api_url,
        "KULIPA_API_URL": settings.kulipa.api_url,
    }
    for name, url in urls.items():
        if url and urlsplit(url).scheme != "https" and not is_loopback(urlsplit(url).hostname or ""):
            yield f"{name}: write an https URL; production allows http on loopback only"


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def warnings_for(settings: Settings, environ: Iterable[str] = ()) -> Iterator[str]:
    ripple = settings.ripple
    verified = bool(ripple.webhook_secret or ripple.jwks_url)
    unsigned = not verified and (settings.development or ripple.insecure_no_hmac)
    if settings.development:
        yield "DEVELOPMENT MODE: production's checks are off. Do not let real money depend on this gateway"
    if unsigned:
        yield "Ripple calls are taken UNSIGNED, so anyone who can reach the route decides; set RIPPLE_WEBHOOK_SECRET"
    if (verified or unsigned) and ripple.chosen_on_closed == "reject":
        yield (
            "RIPPLE_ON_CLOSED=reject: an IntentClosed that overtakes its IntentExecuted is first signalled as "
            "rejected, then reversed; set Ripple's API credentials to look the intent up"
        )
    if settings.monitor.url and settings.monitor.kind == "builtin":
        yield "MONITOR_URL is not used, because MONITOR_KIND is builtin"
    for key in settings.all_api_keys:
        if len(key.key) < MIN_API_KEY_LENGTH and not settings.development:
            yield f"the API key named {key.name} is short enough to guess; `custody-gateway keygen` makes a good one"
    # Only a warning, since platforms put variables of their own under these prefixes, such as GATEWAY_SERVICE_HOST.
    known = variables()
    for name in environ:
        if name not in known and name.partition("_")[0].lower() in SECTIONS:
            for close in difflib.get_close_matches(name.upper(), known, n=1, cutoff=0.88):
                yield f"{name} is not a setting; did you mean {close}?"
