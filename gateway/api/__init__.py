"""The management routes: parse, call, render."""
