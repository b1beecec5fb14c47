"""What can be read of each account with the settings that it has, and which settings it lacks."""

from collections.abc import Sequence
from dataclasses import dataclass

from gateway.inbound.provider_api import AskFailed
from gateway.inbound.sources import Source
from gateway.providers.dfns import Dfns, DfnsApi
from gateway.providers.fireblocks import Fireblocks, FireblocksApi
from gateway.providers.lists import DfnsEvents, FireblocksTransactions, Listing, RippleEvents
from gateway.providers.model import fold
from gateway.providers.ripple import Ripple, RippleApi
from gateway.providers.webhooks import DfnsWebhook, FireblocksWebhook, Problem, RippleChannel, Webhook
from gateway.settings.schema import DfnsSettings, FireblocksSettings, RippleSettings


@dataclass
class Plan:
    needs: str = ""  # The variables without which it has no list.
    listings: Sequence[Listing] = ()
    list_advice: str = ""  # For a list that the provider will not show.
    webhook: Webhook | None = None
    webhook_variable: str = ""
    in_use: bool = False
    names_webhook: bool = False

    @property
    def sweep_needs(self) -> str:
        """An account that nobody has set up lacks nothing."""
        return self.needs if self.in_use else ""

    @property
    def webhook_needs(self) -> str:
        return self.needs if self.names_webhook and not self.webhook else ""

    def unreadable_webhook(self, error: AskFailed) -> Problem:
        fix = f"check {self.webhook_variable}, and that the API user may read webhooks"
        return Problem(f"the webhook's state cannot be read: {error}", fix)


def plan_for(source: Source) -> Plan:
    own, api = source.account.settings if source.account else None, source.api.api if source.api else None
    if own is None:
        return Plan()
    key, webhook_id = (
        ("channel_id", own.channel_id) if isinstance(own, RippleSettings) else ("webhook_id", own.webhook_id)
    )
    in_use = source.provider.configured or api is not None
    plan = Plan(webhook_variable=source.variable(key), in_use=in_use, names_webhook=bool(webhook_id))
    plan.list_advice = "let the API user read that list"
    lacking: list[str] = []
    match own, source.provider, api:
        case FireblocksSettings(), Fireblocks() as fireblocks, FireblocksApi() as fireblocks_api:
            plan.listings = [FireblocksTransactions(fireblocks, fireblocks_api)]
            plan.webhook = FireblocksWebhook(fireblocks_api, webhook_id) if webhook_id else None
        case FireblocksSettings(), _, _:
            lacking = ["api_key", "api_private_key"]
        case DfnsSettings(), Dfns() as dfns, DfnsApi() as dfns_api if webhook_id:
            plan.listings = [DfnsEvents(dfns, dfns_api, webhook_id)]
            plan.webhook = DfnsWebhook(dfns, dfns_api, webhook_id, source.variable("track"))
            plan.list_advice = f"check {plan.webhook_variable}, and {plan.list_advice}"
        case DfnsSettings(), _, _:
            lacking = ["api_token"] * (api is None) + ["webhook_id"] * (not webhook_id)
        case RippleSettings(pinned_domains=[_, *_]) as settings, Ripple() as ripple, RippleApi() as ripple_api:
            domains = list(dict.fromkeys(map(fold, settings.pinned_domains)))
            plan.listings = [RippleEvents(ripple, ripple_api, domain) for domain in domains]
            on_closed = settings.chosen_on_closed, source.variable("on_closed")
            plan.webhook = RippleChannel(ripple_api, webhook_id, domains, *on_closed) if webhook_id else None
            plan.list_advice = f"check {source.variable('domain_ids')}, and {plan.list_advice}"
        case RippleSettings() as settings, _, _:
            lacking = ["api_url", "auth_url", "api_private_key"] * (api is None)
            lacking += ["domain_ids"] * (not settings.pinned_domains)
    plan.needs = ", ".join(map(source.variable, lacking))
    return plan
