"""Reconciling: reads each provider's own lists, and records what no callback told us."""

from gateway.inbound.reconciling.books import Books
from gateway.inbound.reconciling.plans import plan_for
from gateway.inbound.reconciling.reader import Reader
from gateway.inbound.reconciling.service import Reconciling, Status

__all__ = ["Books", "Reader", "Reconciling", "Status", "plan_for"]
