"""The registry: each account of each provider, built from its settings."""

import ipaddress
import re
from collections.abc import Callable
from dataclasses import dataclass
from fnmatch import fnmatchcase

from msgspec.structs import replace

from gateway.approvals.identity import keys_of
from gateway.http.fetcher import Fetcher
from gateway.inbound.keys import KeyCache
from gateway.inbound.provider_api import ProviderApi
from gateway.providers.dfns import Dfns, DfnsApi
from gateway.providers.fireblocks import Fireblocks, FireblocksApi
from gateway.providers.kulipa import Kulipa
from gateway.providers.model import (
    AboutApproval,
    ApprovalRef,
    Classified,
    Ignored,
    Outcome,
    Relay,
    source_name,
)
from gateway.providers.payload import Malformed
from gateway.providers.provider import PollApi, Provider, Verified
from gateway.providers.resolvedb import ResolveDb
from gateway.providers.ripple import Ripple, RippleApi
from gateway.settings import Settings
from gateway.settings.schema import Account, DfnsSettings, FireblocksSettings, RippleSettings
from gateway.settings.values import Network


@dataclass(frozen=True)
class Source:
    """One account of a provider, with what the gateway keeps for it."""

    name: str  # As its route ends: `fireblocks`, or `fireblocks/eu` for a named account.
    provider: Provider
    keys: KeyCache
    allowed_ips: tuple[Network, ...]
    account: Account | None = None  # A relayed source has none.
    api: ProviderApi | None = None
    ack_when_stored: bool = False
    poll_after: float | None = None  # None where its API cannot be asked.
    only_domain: str | None = None

    @property
    def account_name(self) -> str | None:
        return self.account.name if self.account else None

    def variable(self, key: str) -> str:
        """What one of its settings is called in the environment."""
        return self.account.variable(key) if self.account else f"{self.name}_{key}".upper()

    def in_own_terms(self, reason: str) -> str:
        """A provider's module names the default account's settings."""
        return (
            re.sub(rf"\b{self.provider.name.upper()}_(?=[A-Z])", self.variable(""), reason)
            if self.account_name
            else reason
        )

    def keys_of(self, ref: ApprovalRef) -> tuple[str, ...]:
        return keys_of(ref, self.only_domain)

    def allows(self, client: str | None) -> bool:
        if not self.allowed_ips:
            return True
        try:
            address = ipaddress.ip_address(client or "")
        except ValueError:
            return False
        address = getattr(address, "ipv4_mapped", None) or address
        return any(address in network for network in self.allowed_ips)

    def classify(self, verified: Verified) -> Classified:
        try:
            return self.own(self.provider.classify(verified))
        except Malformed as error:
            return Ignored(Outcome.MALFORMED, str(error))

    def own(self, event: Classified) -> Classified:
        """The event as this account's. A provider's module knows nothing of accounts."""
        if self.account_name and isinstance(event, AboutApproval):
            return replace(event, ref=replace(event.ref, account=self.account_name))
        return event

    def to_relay(self, verified: Verified, event: Classified) -> Relay | None:
        """The whole event, if the operator has its type passed on."""
        patterns = self.account.settings.relay if self.account else ()
        if not patterns or (isinstance(event, Ignored) and event.outcome is not Outcome.UNKNOWN):
            return None
        whole = self.provider.whole(verified)
        if not any(fnmatchcase(whole.event_type, pattern) for pattern in patterns):
            return None
        return replace(whole, related=whole.related | {"account": self.account_name}) if self.account_name else whole


def build_sources(settings: Settings, fetcher: Fetcher) -> dict[str, Source]:
    def deciding(account: Account) -> Source:
        own = account.settings
        provider, api = _provider_of(account, settings)
        return Source(
            source_name(account.provider, account.name),
            provider,
            KeyCache(provider, fetcher),
            own.allowed_ips,
            account,
            ProviderApi(api, fetcher, own.poll_rate) if api else None,
            (own.ack or settings.gateway.ack) == "stored",
            settings.poll.interval if api else None,
            _only_domain(account),
        )

    def relayed(provider: Provider, allowed_ips: tuple[Network, ...]) -> Source:
        return Source(provider.name, provider, KeyCache(provider, fetcher), allowed_ips)

    sources = [
        *map(deciding, settings.accounts),
        relayed(ResolveDb(secrets=settings.resolvedb.secrets), settings.resolvedb.allowed_ips),
        relayed(Kulipa(api_url=settings.kulipa.api_url, api_key=settings.kulipa.api_key), settings.kulipa.allowed_ips),
    ]
    return {source.name: source for source in sources}


def key_finder(settings: Settings) -> Callable[[ApprovalRef], tuple[str, ...]]:
    """`Source.keys_of` for any approval, also of an account that the settings no longer name."""
    domains = {source_name(account.provider, account.name): _only_domain(account) for account in settings.accounts}
    return lambda ref: keys_of(ref, domains.get(ref.source))


def _only_domain(account: Account) -> str | None:
    own = account.settings
    return own.pinned_domains[0] if isinstance(own, RippleSettings) and len(own.pinned_domains) == 1 else None


def _provider_of(account: Account, settings: Settings) -> tuple[Provider, PollApi | None]:
    match own := account.settings:
        case RippleSettings():
            return _ripple(own, unsigned=settings.takes_unsigned(account))
        case FireblocksSettings():
            return _fireblocks(own, account.variable("api_url"))
        case DfnsSettings():
            api = DfnsApi(own.api_url, own.api_token) if own.api_token else None
            return Dfns(secrets=own.secrets, track=own.track), api


def _ripple(own: RippleSettings, *, unsigned: bool) -> tuple[Provider, PollApi | None]:
    provider = Ripple(
        secrets=own.secrets,
        jwks_url=own.jwks_url,
        domain_ids=own.pinned_domains,
        allow_unsigned=unsigned,
        on_closed=own.chosen_on_closed,
    )
    if own.api_url and own.auth_url and own.api_private_key:
        return provider, RippleApi(own.api_url, own.auth_url, own.api_private_key, own.pinned_domains)
    return provider, None


def _fireblocks(own: FireblocksSettings, url_variable: str) -> tuple[Provider, PollApi | None]:
    provider = Fireblocks(
        jwks_url=own.chosen_jwks_url, workspace_id=own.pinned_workspace, also_approving=own.extra_approved_statuses
    )
    if own.chosen_api_url and own.api_key and own.api_private_key:
        return provider, FireblocksApi(provider, own.chosen_api_url, own.api_key, own.api_private_key, url_variable)
    return provider, None
