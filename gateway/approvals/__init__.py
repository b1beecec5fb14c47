"""What the gateway believes of an approval, as pure functions of records. No I/O. Start reading at rules.py."""
