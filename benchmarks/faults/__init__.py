"""A seeded run of decisions through two gateways, while their parts fail and their settings slip."""
