"""The registry: each provider, built from its settings."""

import ipaddress
from dataclasses import dataclass

from gateway.http.fetcher import Fetcher
from gateway.inbound.keys import KeyCache
from gateway.inbound.provider_api import ProviderApi
from gateway.providers.dfns import Dfns, DfnsApi
from gateway.providers.fireblocks import Fireblocks, FireblocksApi
from gateway.providers.kulipa import Kulipa
from gateway.providers.provider import PollApi, Provider
from gateway.providers.resolvedb import ResolveDb
from gateway.providers.ripple import Ripple, RippleApi
from gateway.settings import Settings
from gateway.settings.schema import SourceSettings
from gateway.settings.values import Network


@dataclass(frozen=True)
class Source:
    """A provider, with what the gateway keeps for it."""

    name: str
    provider: Provider
    keys: KeyCache
    api: ProviderApi | None
    ack_when_stored: bool
    allowed_ips: tuple[Network, ...]

    def allows(self, client: str) -> bool:
        if not self.allowed_ips:
            return True
        try:
            address = ipaddress.ip_address(client)
        except ValueError:
            return False
        address = getattr(address, "ipv4_mapped", None) or address
        return any(address in network for network in self.allowed_ips)


def build_sources(settings: Settings, fetcher: Fetcher) -> dict[str, Source]:
    def source(provider: Provider, api: PollApi | None = None) -> Source:
        own: SourceSettings = getattr(settings, provider.name)
        return Source(
            provider.name,
            provider,
            KeyCache(provider, fetcher),
            ProviderApi(api, fetcher, getattr(own, "poll_rate", 1)) if api else None,
            (getattr(own, "ack", None) or settings.gateway.ack) == "stored",
            own.allowed_ips,
        )

    sources = [
        source(*_ripple(settings)),
        source(*_fireblocks(settings)),
        source(*_dfns(settings)),
        source(ResolveDb(secrets=settings.resolvedb.secrets)),
        source(Kulipa(api_url=settings.kulipa.api_url, api_key=settings.kulipa.api_key)),
    ]
    return {source.name: source for source in sources}


def _ripple(settings: Settings) -> tuple[Provider, PollApi | None]:
    own = settings.ripple
    provider = Ripple(
        secrets=own.secrets,
        jwks_url=own.jwks_url,
        domain_ids=own.pinned_domains,
        allow_unsigned=settings.development or own.insecure_no_hmac,
        on_closed=own.chosen_on_closed,
    )
    if own.api_url and own.auth_url and own.api_private_key:
        return provider, RippleApi(own.api_url, own.auth_url, own.api_private_key, own.pinned_domains)
    return provider, None


def _fireblocks(settings: Settings) -> tuple[Provider, PollApi | None]:
    own = settings.fireblocks
    provider = Fireblocks(
        jwks_url=own.chosen_jwks_url, workspace_id=own.pinned_workspace, also_approving=own.extra_approved_statuses
    )
    if own.chosen_api_url and own.api_key and own.api_private_key:
        return provider, FireblocksApi(provider, own.chosen_api_url, own.api_key, own.api_private_key)
    return provider, None


def _dfns(settings: Settings) -> tuple[Provider, PollApi | None]:
    own = settings.dfns
    return Dfns(secrets=own.secrets, track=own.track), DfnsApi(own.api_url, own.api_token) if own.api_token else None
