"""The page of the audit trail."""

from gateway.api import audit
from gateway.console.visit import Page, Visit
from gateway.store.audit import Via


async def list_audit(visit: Visit) -> Page:
    paging = visit.query(audit.AuditFilter)
    entries, total = await audit.find(visit.services.store, paging)
    return Page("audit", {"entries": entries, "total": total, "paging": paging, "ways": Via})
