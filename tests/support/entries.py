from gateway.monitor import encode_signal
from gateway.providers.model import ApprovalRef, Decision, Terminal
from gateway.store.records import Entry, Origin


def entry(subject, decision="approved", provider="dfns", domain=None, polled=False, **details):
    event = Terminal(ApprovalRef(provider, subject, domain), Decision(decision), "synthetic", **details)
    signal = encode_signal(event, polled=polled, occurred_at=None)
    return Entry(event, signal, Origin("provider-callback", "sha256:00", None), polled)
